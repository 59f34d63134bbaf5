import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from baselines.lp.coherence import guaranteed_load
from qswitch_env import SCENARIOS, load_switch

ROOT = Path(__file__).parents[3]


def test_capacity(qswitch):
    found = qswitch("capacity --switch bottleneck --slice 0,1 --out slice.png --json").json
    assert (found["exact"], found["lp_bound"]) == pytest.approx((1.2242865, 1.25))
    assert 2 / 3 * found["gamma_scaled"] > found["gamma"] > 0
    assert (list(found["availability"]), found["inside"]) == (["a", "b", "c"], True)
    assert Path("slice.png").read_bytes().startswith(b"\x89PNG")
    assert qswitch("capacity --demand 0.2,0.2,0.05 --json").json["inside"] is False
    large = qswitch("capacity --env QuantumSwitch-Metro-v0 --json")
    assert (large.json["exact"], large.json["lp_bound"]) == (None, pytest.approx(1.2))
    assert "states" in large.err
    assert qswitch("capacity --switch path:2 --buffer 300 --decoherence 0 --json").json["exact"] is None


@pytest.mark.parametrize(("agent", "value"), [("lp", 1.5), ("lp23", 1.0)])
def test_schedule(qswitch, agent, value):
    found = qswitch(f"schedule --weights 5,1,2 --agent {agent} --json").json
    assert (found["value"], *found["rates"]) == pytest.approx((value, value / 5, 0, 0))
    assert [(row["edges"], row["probability"]) for row in found["matchings"]] == [
        ([], pytest.approx(1 - value / 5)),
        ([0], pytest.approx(value / 5)),
    ]


def test_solve(qswitch):
    for method in ("iteration", "lp"):
        found = qswitch(f"solve --switch mixed --weights 1,1,1 --method {method} --json").json
        assert [found["value"], *found["bounds"]] == pytest.approx([0.455983] * 3, abs=1e-6)
    stopped = qswitch("solve --max-sweeps 3")
    assert "did not converge" in stopped.err
    assert re.search("converged +no", stopped.out)


def test_running_out_of_memory_under_a_raised_limit_is_one_line(tmp_path):
    code = (
        "import resource, sys\nimport baselines\nfrom qswitch_suite.cli import main\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)\nmain(sys.argv[1:])"
    )
    line = "solve --switch complete:10 --memory-limit 3"
    done = subprocess.run([sys.executable, "-c", code, *line.split()], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
    assert "ran out of memory" in done.stderr


def test_coherence(qswitch):
    rows = qswitch("coherence --json").json["results"]
    assert len(rows) == 5 * 2 * 21
    assert (rows[0]["availability"], rows[0]["availability_scaled"]) == pytest.approx((0.802480809, 0.927055918))
    assert Path("runs/coherence.pdf").read_bytes().startswith(b"%PDF")
    assert "0.5945" in qswitch("coherence --generation 0.3 --decoherence 0.03 --buffer 5").out


def test_the_least_buffer_for_lp23_reaches_its_own_guarantee(qswitch):
    def guarantee(buffer):
        return guaranteed_load(load_switch("triangle", generation=0.1, decoherence=0.01, buffer=buffer), scaled=True)

    line = "coherence --generation 0.1 --decoherence 0.01 --json"
    assert qswitch(line).json["limits"][0]["smallest_buffer_scaled"] == 5
    assert guarantee(4) < 0.5 <= guarantee(5)
    assert qswitch(f"{line} --gamma 0.7").json["limits"][0]["smallest_buffer_scaled"] is None


def test_list_and_show(qswitch):
    assert [row["name"] for row in qswitch("list --json").json["scenarios"]] == list(SCENARIOS)
    lab = ROOT / "examples" / "lab.toml"
    Path("copy.json").write_text(qswitch("show --buffer 2 --json --switch", str(lab)).out)
    assert load_switch("copy.json") == load_switch(lab, buffer=2)
    overloaded = qswitch("show --switch cycle:5 --demand 0.9")
    assert (overloaded.status, "beyond capacity" in overloaded.err) == (0, True)
    assert Path("runs/switch.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --agents maxwieght --out results", "did you mean 'maxweight'"),
        ("compare --env QuantumSwitch-K4-v1", "did you mean 'QuantumSwitch-K4-v0'"),
        ("compare --switch missing.toml", "missing.toml: cannot be read"),
        ("compare --load 9 --out results", "at load 9, demand .* at most 1"),
        ("compare --load -1", "load is -1"),
        ("compare --load 0.5,x", "load is '0.5,x'"),
        ("compare --slots many", "--slots"),
        ("compare --seeds 0", "seeds is 0"),
        ("compare --seeds 100000000", "past the limit of 10,000"),
        ("train --seeds 100000000", "past the limit of 10,000"),
        ("compare --slots 100000000000000000000", "past the limit"),
        ("compare --precision 2", "share below 1"),
        ("compare --precision 0", "above 0"),
        *((f"{command} --demand 1e-320", "too small") for command in ("compare", "stability", "capacity", "train")),
        ("solve --objective backlog --demand 1e-320", "too small"),
        ("solve --switch complete:16 --memory-limit 1e9", "past this machine's"),
        ("compare --frame 0", "frame is '0'"),
        ("compare --agnets lp", "--agents"),
        ("compare --out taken/results", "cannot be written"),
        ("compare --switch k4 --agents optimal", "states"),
        ("compare --switch path:3 --agents ppo", "qswitch train"),
        ("compare --agents nowhere:Mine", "No module named 'nowhere'"),
        ("compare --generation nan", "generation is 'nan'"),
        ("compare --cluster nonsense://x --agents lp", "check the address"),
        ("compare --demand 0", "demand is 0 on every edge"),
        ("schedule --weights 1,2", "2 given for 3 edges"),
        ("solve --switch k32", "states"),
        ("solve --objective delay", "unknown objective"),
        ("capacity --slice 0,7", "edge indexes"),
        ("show --buffer 2.5", "whole number"),
        ("coherence --generation 2", "generation is 2"),
        ("train --hyperparams gamma:0.9 lr:1", "unknown hyperparameter 'lr'"),
        ("train --out taken", "cannot be written"),
        ("train --device abacus", "not available"),
        ("train --resume results", "no run.json"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2_and_writes_nothing(qswitch, line, message):
    Path("taken").touch()
    status, out, err = qswitch(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1), err
    assert re.search(message, err)
    assert list(Path().iterdir()) == [Path("taken")]


@pytest.mark.slow
def test_only_training_imports_torch(tmp_path):
    lines = ["--help", "list", "capacity", "schedule", "solve", "show", "compare --agents ppo,lp --slots 100 --out x"]
    code = (
        "import contextlib, sys\nfrom qswitch_suite.cli import main\nfor line in sys.argv[1:]:\n"
        "    try: main(line.split())\n    except SystemExit as stop: assert stop.code == 0, line\n"
        "    assert 'torch' not in sys.modules, line\n"
        "    assert 'agents' not in sys.modules or 'ppo' in line, line\n"
    )
    done = subprocess.run([sys.executable, "-c", code, *lines], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("package", "line"), [("agents", "compare --agents ppo"), ("baselines", "capacity")])
def test_a_foreign_package_that_hides_ours_is_named(tmp_path, package, line):
    (tmp_path / package).mkdir()
    (tmp_path / package / "__init__.py").touch()
    command = [sys.executable, "-m", "qswitch_suite", *line.split()]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert f"another package named '{package}' ({tmp_path / package})" in done.stderr
