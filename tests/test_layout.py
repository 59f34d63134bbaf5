import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = ["qswitch_env", "baselines", "agents", "qswitch_suite"]


@pytest.mark.parametrize("package", ORDER[:-1])
def test_imports_run_one_way(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            imported |= {name.partition(".")[0] for name in names}
    assert package in imported
    assert not imported & set(ORDER[ORDER.index(package) + 1 :])


def test_the_map_of_the_paper_names_real_tests_and_functions():
    page = (ROOT / "docs" / "paper.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", page)
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in tests] == []
    for package, module, name in re.findall(r"`(baselines|qswitch_env)/(\w+)\.py: (\w+)`", page):
        assert re.search(rf"(def|class) {name}\b", (ROOT / package / f"{module}.py").read_text("utf-8")), name
