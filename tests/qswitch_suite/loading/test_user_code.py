import importlib
import os
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import nullcontext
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
    monkeypatch.setattr("qswitch_suite.reports.writing.write_results", lambda *_: None)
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


@pytest.mark.slow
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


def interrupt(done, total):
    if done == 1:
        raise KeyboardInterrupt


@pytest.fixture
def edge_served(in_tmp, monkeypatch, caplog):
    """Compares mine.py in one folder. Gives the edge that it served, and whether a saved run was reused."""
    monkeypatch.setattr("qswitch_suite.reports.writing.write_results", lambda *_: None)
    caplog.set_level("INFO", "qswitch")

    def measure(jobs=1, interrupted=False, **options):
        caplog.clear()
        with pytest.raises(KeyboardInterrupt) if interrupted else nullcontext():
            progress = interrupt if interrupted else None
            found = compare(
                "triangle", "mine.py", slots=3000, seeds=2, out="x", jobs=jobs, progress=progress, **options
            )
            assert found["failures"] == []
            (edge,) = np.flatnonzero(found["results"][0]["throughput_by_edge"])
            return edge, "Reused 1 of 2" in caplog.text

    return measure


LATE = (  # it reads its edge too late for a short trial to see
    "import os\nclass Late:\n    slot = 0\n    def schedule(self, *_):\n        self.slot += 1\n"
    "        return [int({})] if self.slot > 2000 else []"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "file", "contents"),
    [
        ("EDGE = int(open('weights.txt').read())\ndef schedule(*_):\n    return [EDGE]", "weights.txt", "{}"),
        (LATE.format("__import__('helper').EDGE"), "helper.py", "EDGE = {}"),
        (LATE.format("open('late.txt').read()"), "late.txt", "{}"),
        ("import os\ndef schedule(*_):\n    return [int(open(os.getcwd() + '.txt').read())]", "{}.txt", "{}"),
    ],
    ids=["weights", "lazy helper", "late weights", "another folder"],
)
def test_an_interrupted_agent_goes_on_unless_its_files_changed(edge_served, in_tmp, code, file, contents):
    Path("mine.py").write_text(code)
    Path(file.format(in_tmp)).write_text(contents.format(0))
    edge_served(interrupted=True)
    assert [edge_served(), edge_served()] == [(0, True), (0, False)]
    edge_served(interrupted=True)
    Path(file.format(in_tmp)).write_text(contents.format(2))
    assert edge_served() == (2, False)


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupted_agent_goes_on_in_another_terminal_but_not_with_other_variables(edge_served, monkeypatch, jobs):
    Path("mine.py").write_text(LATE.format("os.environ['EDGE']"))
    monkeypatch.setenv("EDGE", "0")
    for name, wanted in (("SSH_TTY", (0, True)), ("EDGE", (1, False))):
        edge_served(jobs, interrupted=True)
        monkeypatch.setenv(name, "1")
        assert edge_served(jobs) == wanted


@pytest.mark.parametrize("place", ["a sibling", "a link", "an earlier --out"])
@pytest.mark.parametrize("resume", [False, True])
def test_a_helper_that_is_edited_anywhere_is_never_mixed_with_its_old_runs(edge_served, in_tmp, place, resume):
    helpers = in_tmp / {"a sibling": "helpers", "a link": "far", "an earlier --out": "work/near"}[place]
    (in_tmp / "work").mkdir(), helpers.mkdir()
    os.chdir("work")
    if place == "a link":
        Path("near").symlink_to(helpers)
        (helpers / "circle").symlink_to(in_tmp / "work")
    (helpers / ".qswitch").mkdir()
    Path("mine.py").write_text(
        f"import sys\nsys.path.append({'../helpers' if place == 'a sibling' else 'near'!r})\n"
        + LATE.format("__import__('helper').EDGE")
    )
    (helpers / "helper.py").write_text("EDGE = 0")
    edge_served(interrupted=True)
    assert edge_served() == (0, True)
    edge_served(interrupted=True)
    (helpers / "helper.py").write_text("EDGE = 2")
    with warnings.catch_warnings(action="ignore"):
        assert edge_served(resume=resume) == (2, False)


@pytest.mark.parametrize("place", ["a link", "an earlier --out"])
def test_data_behind_a_link_or_beside_our_outputs_is_watched(edge_served, in_tmp, tmp_path_factory, place):
    if place == "a link":
        Path("data").symlink_to(tmp_path_factory.mktemp("far"))
    else:
        Path("data/.qswitch").mkdir(parents=True)
    Path("mine.py").write_text(LATE.format("open('data/edge.txt').read()"))
    Path("data/edge.txt").write_text("0")
    edge_served(interrupted=True)
    Path("data/edge.txt").write_text("2")
    assert edge_served() == (2, False)


def test_a_far_helper_that_is_edited_between_two_runs_is_warned_of(in_tmp, tmp_path_factory):
    helper = tmp_path_factory.mktemp("far") / "helper.py"
    Path("mine.py").write_text(LATE.format(f"__import__('runpy').run_path({str(helper)!r})['EDGE']"))
    helper.write_text("EDGE = 0")
    with pytest.warns(InputWarning, match="helper.py' changed during the runs"):
        compare(
            "triangle", "mine.py", slots=2000, seeds=2, jobs=1, progress=lambda n, _: helper.write_text(f"EDGE = {n}")
        )


@pytest.mark.parametrize("change", ["$PBS_JOBID", "notes.ipynb"])
def test_runs_outlast_any_other_change_and_resume_uses_them(edge_served, monkeypatch, caplog, change):
    def stop_at_once(done, total):
        raise KeyboardInterrupt

    Path("mine.py").write_text(LATE.format("1"))
    Path("notes.ipynb").write_text("{}")
    edge_served(interrupted=True)
    monkeypatch.setenv("PBS_JOBID", "2") if "$" in change else Path(change).write_text("{ }")
    with pytest.raises(KeyboardInterrupt):
        compare("triangle", "mine.py", slots=3000, seeds=2, out="x", jobs=1, progress=stop_at_once)
    assert re.search(rf"'{re.escape(change)}' changed since .* add --resume", caplog.text)
    assert "Reused" not in caplog.text
    with pytest.warns(InputWarning, match=rf"as --resume asks, although '{re.escape(change)}' changed"):
        assert edge_served(resume=True) == (1, True)
    assert not Path("x/cells/unfinished").exists()


def test_another_agents_command_leaves_the_interrupted_runs(edge_served):
    Path("mine.py").write_text(LATE.format("1"))
    Path("other.py").write_text(LATE.format("2"))
    edge_served(interrupted=True)
    compare("triangle", "other.py", slots=100, out="x", jobs=1)
    assert edge_served() == (1, True)


def test_resume_needs_a_folder(qswitch):
    for command in ("compare", "stability", "bench", "memories"):
        assert "name it with --out" in qswitch(f"{command} --resume").err


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_helper_that_the_caller_has_imported_acts_as_it_is_now(edge_served, in_tmp, monkeypatch, jobs):
    Path("mine.py").write_text("from my_helper import EDGE\ndef schedule(*_):\n    return [EDGE]")
    Path("my_helper.py").write_text("EDGE = 0")
    monkeypatch.syspath_prepend(in_tmp)
    helper = importlib.import_module("my_helper")
    try:
        for helper.EDGE in (0, 1):
            with pytest.warns(InputWarning, match="already imported"):
                assert edge_served(jobs) == (helper.EDGE, False)
    finally:
        del sys.modules["my_helper"]


def test_code_that_changes_during_a_sweep_fails_it_and_weights_are_warned_of(in_tmp):
    def sweep(file, contents):
        def rewrite(done, _):
            Path(file).write_text(contents.format(done))

        return compare("triangle", "mine.py", slots=100, seeds=2, jobs=1, progress=rewrite)

    Path("mine.py").write_text("EDGE = int(open('weights.txt').read())\ndef schedule(*_):\n    return [EDGE]")
    Path("weights.txt").write_text("0")
    with pytest.warns(InputWarning, match="'weights.txt' changed during the runs"):
        sweep("weights.txt", "{}")
    with pytest.warns(InputWarning, match="'mine.py' changed"):
        found = sweep("mine.py", "def schedule(*_):\n    return [{}]")
    assert (found["results"], "changed during the sweep" in found["failures"][0]["reason"]) == ([], True)


PLAY = """
def helper(observations):
    return observations[:, 3:] > 0

def play(make_env, num_envs):
    assert num_envs == 3
    envs = make_env(num_envs=num_envs, actions="edges")
    observations, _ = envs.reset()
    while True:
        observations, _, _, truncated, _ = envs.step(helper(observations))
        if truncated.all():
            return
"""


@pytest.mark.slow
def test_play_from_a_file_is_compared_in_workers(qswitch):
    Path("mine.py").write_text(PLAY)
    rows = qswitch("compare --agents greedy,mine.py --load 0.5,0.7 --seeds 3 --slots 3000 --jobs 2 --json").json[
        "results"
    ]
    greedy, mine = ([row | {"agent": "", "seconds_per_slot": 0} for row in rows[first::2]] for first in (0, 1))
    assert mine == greedy


@pytest.mark.slow
def test_a_scheduler_with_numbas_cache_runs_again_and_still_imports(tmp_path):
    (tmp_path / "fast.py").write_text(
        "import numba, numpy as np\n@numba.njit(cache=True)\ndef pick(queues):\n    return np.argsort(-queues)[:1]\n"
        "def schedule(switch, levels, queues):\n    return pick(queues)\n"
    )
    command = ["-m", "qswitch_suite", "compare", "--agents", "fast.py", "--slots", "100"]
    for arguments in (command, command, ["-c", "import fast, numpy; fast.pick(numpy.arange(3))"]):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
