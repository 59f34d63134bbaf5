"""What the site adds to the Markdown: the navigation, the leaderboard's tables, and the reference from the code."""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path
from typing import Any

import typer
from leaderboard_pages import blocks
from pages import with_block

from qswitch_suite.cli import app as command_line
from qswitch_suite.reports.tables import Table, markdown_text

PACKAGES = ("qswitch_env", "baselines", "agents", "qswitch_suite")
CONSTANTS = {
    "SCENARIOS": "A mapping from each scenario's name to its `Switch`.",
    "TASKS": "A mapping from the name of each set of tasks to a tuple of its switches.",
}
_WITH_INHERITED_MEMBERS = ("QuantumSwitchEnv", "QuantumSwitchVectorEnv")


def navigation(readme: str) -> str:
    """From the table under "Manual"."""
    trees = []
    for part, links in re.findall(r"^\| (\w[\w ]*) \| (\[.*) \|$", readme.partition("## Manual")[2], re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", links))
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {part}\n{pages}\n```")
    return "\n\n".join([readme, *trees])


def python_reference() -> str:
    parts = ["# Python", "These names [stay stable](../methods/architecture.md#what-stays-stable) in later releases."]
    for package in PACKAGES:
        module = import_module(package)
        parts += [f"## {package}", inspect.getdoc(module)]
        parts += [f"```{{eval-rst}}\n{_entry(package, name, getattr(module, name))}\n```" for name in module.__all__]
    return "\n\n".join(parts)


def _entry(package: str, name: str, value: Any) -> str:
    if inspect.isclass(value):
        inherited = "\n   :inherited-members: Env, VectorEnv" if name in _WITH_INHERITED_MEMBERS else ""
        return f".. autoclass:: {package}.{name}\n   :members:{inherited}"
    if callable(value):
        return f".. autofunction:: {package}.{name}"
    return f".. py:data:: {package}.{name}\n\n   {CONSTANTS[name]}"


def command_reference() -> str:
    parts = ["# Commands", "[The command line](../command.md) has examples. `python train.py` is `qswitch train`."]
    for name, command in typer.main.get_command(command_line).commands.items():
        options = Table(["option", "meaning"], list(map(_option, command.params)), 2).as_markdown()
        coded = re.sub(
            r"^\| (?!option |--- )(.*?)(?<!\\) \|", lambda cell: f"| `{_unescaped(cell[1])}` |", options, flags=re.M
        )
        parts += [f"## qswitch {name}", markdown_text(command.help).replace("\\`", "`"), coded.replace("\\`", "`")]
    return "\n\n".join(parts)


def _option(parameter: Any) -> list[str]:
    flags = ", ".join(flag for flag in parameter.opts if flag.startswith("-"))
    has_default = parameter.default is not None and not isinstance(parameter.default, bool)
    ending = " [required]" if parameter.required else f" [default: {parameter.default}]" if has_default else ""
    return [f"{flags} {parameter.metavar or ''}".strip(), (parameter.help or "") + ending]


def _unescaped(cell: str) -> str:
    """Inside code, only a bar needs its backslash."""
    return re.sub(r"\\(?!\|)", "", cell)


def _complete_page(app: Any, name: str, source: list[str]) -> None:
    for (page, block), text in app.leaderboard.items():
        if page == f"{name}.md":
            source[0] = with_block(source[0], block, text)
    if name == "README":
        source[0] = navigation(source[0])
    elif name == "docs/reference/python":
        source[0] = python_reference()
    elif name == "docs/reference/commands":
        source[0] = command_reference()


def _docstring_as_rst(app: Any, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are Markdown, whose headings and lists reStructuredText writes differently."""
    converted, depth = [], None
    for line in lines:
        item = re.match(r" *(?=- )", line)
        if item and len(item[0]) != depth:
            converted.append("")
        depth = len(item[0]) if item else depth if line.startswith("  ") else None
        converted += [f".. rubric:: {line[3:]}", ""] if line.startswith("## ") else [line]
    lines[:] = converted


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.leaderboard = blocks()
    app.connect("source-read", _complete_page)
    app.connect("autodoc-process-docstring", _docstring_as_rst, priority=100)
    app.connect("build-finished", _add_index)
