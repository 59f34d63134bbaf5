"""One way in for everything that names a switch."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from qswitch_env.common.values import FIELDS, check_keys
from qswitch_env.errors import QSwitchError, brief, printable, unknown
from qswitch_env.scenarios import SCENARIO_BY_ID, SCENARIOS
from qswitch_env.switch import Switch

if TYPE_CHECKING:
    import networkx as nx

SwitchSource: TypeAlias = Union[Switch, str, os.PathLike[str], "nx.Graph"]


def load_switch(source: SwitchSource, *, encoding: str | None = None, **values: Any) -> Switch:
    """A `Switch` from anything that names one.

    Args:
        source: a `Switch`, a scenario's name or id, a graph such as "cycle:5", a file's path or a NetworkX graph.
        encoding: a file's code page, if it is not UTF-8 or UTF-16.
        values: keywords of `Switch`, such as `demand`. They fill in what the source lacks and override what it has.

    Returns:
        The switch. Bad input raises `QSwitchError`, and a doubt warns with `InputWarning`.
    """
    check_keys("argument", values, FIELDS)
    values = {key: value for key, value in values.items() if value is not None}
    if isinstance(source, str):
        name = source.removeprefix("qswitch_env:")
        source = SCENARIOS.get(SCENARIO_BY_ID.get(name, name), source)
    if isinstance(source, Switch):
        return source.replace(**values) if values else source

    # NetworkX, pydantic and the parsers are imported only by those who need them.
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "is_multigraph"):
            raise QSwitchError(f"switch is {brief(source)}; give a Switch, a name, a path or a NetworkX graph")
        return Switch.from_networkx(source, **values)
    if isinstance(source, str) and not os.path.exists(source):  # noqa: PTH110 (Path raises on long names)
        if re.fullmatch(r"[A-Za-z]{2,}:[^/\\]*", source):
            from qswitch_env.families import from_family

            return from_family(source, values)
        if source.lower().startswith("quantumswitch") and "." not in source:
            raise QSwitchError(unknown("environment id", source, SCENARIO_BY_ID))
        if not re.search(r"[./\\]", source):
            raise QSwitchError(unknown("scenario or file", source, SCENARIOS))
    from qswitch_env.files.formats import read_switch

    try:
        return Switch(**read_switch(Path(source), encoding, values))
    except QSwitchError as error:
        raise type(error)(printable(f"{Path(source)}: {error}")) from None
