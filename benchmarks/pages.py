"""Writing measured tables into the docs, between `<!-- name -->` and `<!-- /name -->`."""

import os
import platform
import re
from pathlib import Path

from qswitch_env.common.storage import write_atomically

ROOT = Path(__file__).resolve().parent.parent
IMAGES = ROOT / "docs" / "images"


def publish(page: str, name: str, text: str) -> None:
    path = ROOT / page
    before, _, rest = path.read_text("utf-8").partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition(f"<!-- /{name} -->")
    if not end:
        raise SystemExit(f"{page} has no block named {name}")
    write_atomically(path, f"{before}<!-- {name} -->\n{text.strip()}\n{end}{after}")
    print(text, flush=True)


def hardware() -> str:
    cpu_info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    processor = model[1] if model else platform.processor()
    return f"{os.cpu_count()} cores of {processor}, {platform.system()}, Python {platform.python_version()}"
