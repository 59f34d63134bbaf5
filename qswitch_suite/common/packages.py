"""Our own packages: whether another hides them, and which code they hold."""

from collections.abc import Iterable
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path

HOME = Path(__file__).resolve().parents[2]
COMMON_NAMES = ("agents", "baselines")
PACKAGES = ("qswitch_env", "qswitch_suite", *COMMON_NAMES)
_SIGNATURE_MODULE = {"agents": "network/matching_distribution.py", "baselines": "lp/odd_sets.py"}
_NUMERICAL = ("numpy", "numba", "scipy", "highspy", "pulp", "rustworkx")
_OTHERS = ("qswitch", "gymnasium", "networkx", "torch", "stable-baselines3", "sb3-contrib")


def require_ours(package: str) -> None:
    """Raise unless importing `package` gives ours. Another distribution may also have overwritten it in place."""
    spec = find_spec(package)
    found = Path(spec.origin or next(iter(spec.submodule_search_locations or ()))) if spec else None
    if (
        found
        and found.resolve() == HOME / package / "__init__.py"
        and (found.parent / _SIGNATURE_MODULE[package]).exists()
    ):
        return
    from qswitch_env.errors import QSwitchError

    place = found.parent if found and found.name == "__init__.py" else found
    raise QSwitchError(
        f"another package named {package!r} ({place}) hides qswitch's own; rename or uninstall it, take its "
        "folder off PYTHONPATH, or run the `qswitch` command, which does not search the current folder"
    )


@cache
def code_fingerprint() -> str:
    """Changes with anything of ours, or any library, that could change a measurement."""
    from qswitch_env.common.storage import digest_of

    sources = sorted(path for package in PACKAGES for path in (HOME / package).rglob("*.py"))
    return (
        digest_of(b"".join(path.read_bytes() for path in sources))[:16] + "/" + "/".join(versions(_NUMERICAL).values())
    )


def versions(distributions: Iterable[str] = (*_OTHERS, *_NUMERICAL)) -> dict[str, str]:
    found = {}
    for name in distributions:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "not installed"
    return found
