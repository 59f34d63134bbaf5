"""Telling installed code, qswitch's included, from a user's own."""

import os
import sysconfig
from pathlib import Path

HOME = Path(__file__).resolve().parents[2]
PACKAGES = ("qswitch_env", "qswitch_suite", "agents", "baselines")
# Not all of `sys.prefix`: a project's folder can be its own virtual environment.
_PYTHONS = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
_FOLDERS = tuple(f"{folder}{os.sep}" for folder in (*_PYTHONS, *(HOME / name for name in PACKAGES)))


def is_installed(file: str) -> bool:
    return file.startswith(_FOLDERS) or "site-packages" in file or "dist-packages" in file
