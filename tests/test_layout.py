"""import-linter holds the layers; see pyproject.toml."""

import ast
import importlib
import inspect
import re
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
PACKAGES = ["qswitch_env", "baselines", "agents", "qswitch_suite"]
SOURCES = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]


def test_each_folder_and_file_says_what_it_is_for():
    trees = {path: ast.parse(path.read_text("utf-8")) for path in SOURCES if path.name != "__main__.py"}
    assert [path for path, tree in trees.items() if not ast.get_docstring(tree)] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_name_documents_its_arguments(package):
    module = importlib.import_module(package)
    for name in module.__all__:
        value = getattr(module, name)
        if callable(value):
            arguments = [] if name.endswith(("Error", "Warning")) else inspect.signature(value).parameters
            assert value.__doc__, name
            assert [word for word in arguments if not re.search(rf"\b{word}\b", value.__doc__)] == [], name


def test_the_docs_name_real_tests_functions_and_pages():
    pages = {path: path.read_text("utf-8") for path in (*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md"))}
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    text = "".join(pages.values())
    named, code = re.findall(r"`(test_\w+)`", text), re.findall(r"`(\w+/[\w/]+\.py)(?:: (\w+))?`", text)
    assert min(len(named), len(code)) > 10
    assert [name for name in named if f"def {name}(" not in tests] == []
    for file, name in code:
        assert re.search(rf"(def|class) {name}\b" if name else "", (ROOT / file).read_text("utf-8")), name
    for path, page in pages.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page):
            linked = (path.parent / target if target else path).resolve()
            headings = re.findall(r"^#+ (.*)", pages.get(linked, ""), re.MULTILINE)
            assert linked.exists(), (path.name, target)
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                anchor
            )


def test_the_manuals_tables_of_values_are_those_of_the_code(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    blocks = importlib.import_module("model_pages").blocks()
    assert [place for place, text in blocks.items() if text not in (ROOT / place[0]).read_text("utf-8")] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted({path.stem for path in (ROOT / "benchmarks").glob("*.py")} - {"tune"}))
def test_each_script_that_makes_a_table_imports(script, monkeypatch):
    """`tune` makes none, and needs Optuna."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setenv("PYTHONPATH", "")  # so that a script's own is undone
    assert importlib.import_module(script).__doc__


def test_the_citations_and_the_changelog_name_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == version
    assert f"version = {{{version}}}" in (ROOT / "README.md").read_text("utf-8")
    assert f"## {version}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
