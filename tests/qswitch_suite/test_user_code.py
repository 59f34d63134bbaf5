import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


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
    monkeypatch.setattr("qswitch_suite.reports.write_comparison", lambda *_: None)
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


def test_example_schedulers_run_from_the_command(qswitch):
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    found = qswitch("compare --agents scheduler_function.py,scheduler_class:RoundRobin --slots 5000 --json").json
    assert [row["throughput"] for row in found["results"]] == pytest.approx([0.3, 0.3], abs=0.02)
