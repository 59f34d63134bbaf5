import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qswitch_env import InputWarning
from qswitch_suite import compare

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture(params=["package", "bare folder"])
def own_agents(in_tmp, request):
    Path("agents").mkdir()
    if request.param == "package":
        Path("agents/__init__.py").touch()
    Path("agents/helper.py").write_text("CHOICE = [0]\n")
    Path("agents/mine.py").write_text(
        "from agents.helper import CHOICE\nprint('imported')\n"
        "def first(switch, entanglements, requests):\n    return CHOICE\n"
        "class Idle:\n    def __init__(self, switch): print('built')\n"
        "    def schedule(self, levels, queues): return []\n"
    )


def test_a_users_agents_folder_and_our_ppo_work_together(qswitch, own_agents):
    found = qswitch("compare --agents agents.mine:first,agents/mine.py,ppo --slots 3000 --json").json
    by_edge = [row["throughput_by_edge"] for row in found["results"]]
    assert [[rate > 0 for rate in rates] for rates in by_edge] == [[True, False, False], [False] * 3, [True] * 3]


def test_a_changed_helper_is_never_answered_from_an_old_cell(qswitch, own_agents, monkeypatch):
    monkeypatch.setattr("qswitch_suite.reports.writing.write_comparison", lambda *_: None)
    line = "compare --agents agents.mine:first --slots 3000 --out x --json"
    assert qswitch(line).json["results"][0]["throughput_by_edge"][2] == 0
    Path("agents/helper.py").write_text("CHOICE = [2]  # the last edge\n")
    assert qswitch(line).json["results"][0]["throughput_by_edge"][2] > 0


def test_a_faulty_scheduler_ends_with_status_2_after_the_other_results(qswitch):
    Path("bad.py").write_text("def schedule(switch, levels, queues):\n    return [0, 1]\n")
    status, out, err = qswitch("compare --agents bad.py,greedy --slots 3000")
    assert (status, "greedy" in out) == (2, True)
    assert "slot 0 (entanglements [0, 0, 0], requests [0, 0, 0])" in err
    assert "did you mean 'schedule'" in qswitch("compare --agents bad:shedule").err


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("scheduler_function.py", r"fragile first: backlog 1\.\d"),
        ("scheduler_class.py", r"round robin: backlog 1\.\d"),
        ("score_sb3_model.py", r"my ppo: throughput 0\.\d+.*\nmaxweight: throughput 0\.[23]"),
        ("evaluate_baseline.py", r"maxweight: return -\d+\nprice: return -\d+\nlp: return -\d+"),
    ],
)
def test_examples_run_beside_a_foreign_agents_package(tmp_path, example, expected):
    (tmp_path / "agents").mkdir()
    (tmp_path / "agents" / "__init__.py").write_text("raise SystemExit('the wrong agents')")
    shutil.copy(EXAMPLES / example, tmp_path)
    assert re.search(expected, subprocess.check_output([sys.executable, example], cwd=tmp_path, text=True))


@pytest.mark.parametrize("switch", ["triangle", "ghz --demand 0.1 --generation 0.8", "hub --demand 0.15"])
def test_example_schedulers_run_from_the_command(qswitch, switch):
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    found = qswitch(
        f"compare --switch {switch} --agents scheduler_function.py,scheduler_class:RoundRobin --slots 5000 --json"
    ).json
    assert [row["throughput"] for row in found["results"]] == pytest.approx([0.3, 0.3], abs=0.02)


@pytest.fixture
def edge_served(in_tmp, monkeypatch, caplog):
    """Compares mine.py in one folder. Gives the edge that it served, and whether saved runs were reused."""
    monkeypatch.setattr("qswitch_suite.reports.writing.write_comparison", lambda *_: None)
    caplog.set_level("INFO", "qswitch")

    def measure(jobs=1):
        caplog.clear()
        found = compare("triangle", "mine.py", slots=3000, seeds=2, out="x", jobs=jobs)
        assert found["failures"] == []
        return np.argmax(found["results"][0]["throughput_by_edge"]), "Reused 2 of 2" in caplog.text

    return measure


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize(
    ("code", "file", "contents"),
    [
        ("EDGE = int(open('weights.txt').read())\ndef schedule(*_):\n    return [EDGE]", "weights.txt", "{}"),
        ("def schedule(*_):\n    import helper\n    return [helper.EDGE]", "helper.py", "EDGE = {}"),
        (  # it reads its weights too late for a short trial to see
            "class Late:\n    slot = 0\n    def schedule(self, *_):\n        self.slot += 1\n"
            "        return [int(open('late.txt').read())] if self.slot > 2000 else []",
            "late.txt",
            "{}",
        ),
    ],
    ids=["weights", "lazy helper", "late weights"],
)
def test_an_agent_whose_files_changed_is_measured_again(edge_served, jobs, code, file, contents):
    Path("mine.py").write_text(code)
    Path(file).write_text(contents.format(0))
    assert [edge_served(jobs), edge_served(jobs)] == [(0, False), (0, True)]
    Path(file).write_text(contents.format(2))
    assert edge_served(jobs) == (2, False)


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_agent_that_acts_differently_with_the_same_files_is_measured_again(edge_served, monkeypatch, jobs):
    Path("mine.py").write_text("import os\ndef schedule(*_):\n    return [int(os.environ['EDGE'])]")
    for edge in (0, 1):
        monkeypatch.setenv("EDGE", str(edge))
        assert edge_served(jobs) == (edge, False)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_helper_that_the_caller_has_imported_acts_as_it_is_now(edge_served, in_tmp, monkeypatch, jobs):
    Path("mine.py").write_text("from my_helper import EDGE\ndef schedule(*_):\n    return [EDGE]")
    Path("my_helper.py").write_text("EDGE = 0")
    monkeypatch.syspath_prepend(in_tmp)
    helper = importlib.import_module("my_helper")
    try:
        assert edge_served(jobs) == (0, False)
        helper.EDGE = 1
        assert edge_served(jobs) == (1, False)
        Path("my_helper.py").write_text("EDGE = 2")
        with pytest.warns(InputWarning, match="reloaded"):
            assert edge_served(jobs) == (2, False)
    finally:
        del sys.modules["my_helper"]


def test_weights_that_change_during_a_sweep_fail_it(in_tmp):
    Path("mine.py").write_text("EDGE = int(open('weights.txt').read())\ndef schedule(*_):\n    return [EDGE]")
    Path("weights.txt").write_text("0")
    found = compare(
        "triangle",
        "mine.py",
        slots=100,
        seeds=2,
        jobs=1,
        progress=lambda done, _: Path("weights.txt").write_text(str(done)),
    )
    assert (found["results"], "changed during the sweep" in found["failures"][0]["reason"]) == ([], True)


def test_a_scheduler_with_numbas_cache_runs_again_and_still_imports(tmp_path):
    (tmp_path / "fast.py").write_text(
        "import numba, numpy as np\n@numba.njit(cache=True)\ndef pick(queues):\n    return np.argsort(-queues)[:1]\n"
        "def schedule(switch, levels, queues):\n    return pick(queues)\n"
    )
    command = ["-m", "qswitch_suite", "compare", "--agents", "fast.py", "--slots", "100"]
    for arguments in (command, command, ["-c", "import fast, numpy; fast.pick(numpy.arange(3))"]):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
