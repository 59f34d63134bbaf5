import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from agents.shipped.checkpoints import load_checkpoint
from qswitch_suite import compare

SWEEP = {"loads": [0.4, 0.6], "seeds": 2, "slots": 3000}
# Its runs wait at a gate, so that a test decides what is under way when it kills a process: their parent.
GATED = """
import os, pathlib, time
HERE = pathlib.Path(__file__).parent
class Gated:
    def reset(self, seed):
        (HERE / f"started-{os.getpid()}").touch()
        deadline = time.time() + 60
        while seed == 1 and not (HERE / "open").exists() and time.time() < deadline:
            (HERE / f"waiting-{os.getppid()}").touch()
            time.sleep(0.05)
    def schedule(self, levels, queues):
        return [int(queues.argmax())]
"""


@pytest.fixture(autouse=True)
def no_reports(monkeypatch, in_tmp):
    monkeypatch.setattr("qswitch_suite.reports.writing.write_results", lambda *_: None)
    Path("gated.py").write_text(GATED)


def without_timing(results):
    return results | {"results": [row | {"seconds_per_slot": None} for row in results["results"]]}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def test_cells_are_reused_only_for_the_same_settings():
    def cells_after(switch="triangle", **changes):
        compare(switch, "greedy,lp", out="x", **{"slots": 3000, **changes})
        return len(list(Path("x/cells").iterdir()))

    assert [cells_after(), cells_after(), cells_after(frame=5), cells_after(seeds=2)] == [2, 2, 3, 5]
    assert [cells_after(slots=4000), cells_after(loads=[0.5]), cells_after("mixed")] == [7, 9, 11]
    before = compare("triangle", "greedy,lp", out="x", slots=3000)
    for damage in (
        lambda text: text[:-9],
        lambda text: text.replace('"served"', '"other"'),
        lambda text: text.replace('"backlog": [[', '"backlog": [[9'),
    ):
        for cell in Path("x/cells").iterdir():
            cell.write_text(damage(cell.read_text()))
        assert without_timing(compare("triangle", "greedy,lp", out="x", slots=3000)) == without_timing(before)


@pytest.mark.slow
def test_a_killed_sweep_goes_on_where_it_stopped():
    command = "compare --agents gated.py --seeds 3 --slots 3000 --jobs 1 --out x"
    with subprocess.Popen([sys.executable, "-m", "qswitch_suite", *command.split()]) as process:
        wait_for(lambda: list(Path().glob("waiting-*")))
        process.kill()
    Path("open").touch()
    counts = []
    resumed = compare(
        "triangle", "gated.py", seeds=3, slots=3000, jobs=1, out="x", progress=lambda done, _: counts.append(done)
    )
    assert counts == [1, 2, 3]
    assert without_timing(resumed) == without_timing(compare("triangle", "gated.py", seeds=3, slots=3000, jobs=2))


@pytest.mark.slow
def test_a_cell_that_kills_its_process_does_not_lose_the_rest():
    Path("fatal.py").write_text("import os\ndef schedule(*_):\n    os._exit(1)\n")
    found = compare("triangle", "fatal.py,greedy,random", slots=3000, jobs=2)
    assert [row["agent"] for row in found["results"]] == ["greedy", "random"]
    assert [failure["agent"] for failure in found["failures"]] == ["fatal.py"]


@pytest.fixture
def cluster(in_tmp):
    dask, local = (
        [sys.executable, "-m", "distributed.cli"],
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    )

    def launch(module, *arguments):
        command = [*dask[:2], f"{dask[2]}.{module}", *local, "--no-dashboard", *arguments]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL)

    processes = [launch("dask_scheduler", "--port", "0", "--scheduler-file", "scheduler.json")]
    try:
        wait_for(lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().strip().endswith("}"))
        address = json.loads(Path("scheduler.json").read_text())["address"]
        processes += [launch("dask_worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, {process.pid: process for process in processes[1:]}
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_without_workers_says_so_and_gives_up_in_time(qswitch):
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as empty:
        status, _, err = qswitch(f"compare --agents greedy --time-limit 1 --cluster {empty.scheduler_address}")
    assert status == 2
    assert "has no workers; waiting" in err
    assert "no worker came" in err


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(cluster, qswitch):
    address, workers = cluster
    line = f"compare --agents gated.py,lp,ppo --load 0.4,0.6 --seeds 2 --slots 3000 --json --cluster {address}"
    with subprocess.Popen([sys.executable, "-m", "qswitch_suite", *line.split()], stdout=subprocess.PIPE) as sweep:
        waiting = wait_for(lambda: list(Path().glob("waiting-*")))[0]
        workers[int(waiting.name.removeprefix("waiting-"))].kill()
        Path("open").touch()
        remote = json.loads(sweep.communicate(timeout=200)[0])
    assert without_timing(remote) == without_timing(compare("triangle", "gated.py,lp,ppo", jobs=1, **SWEEP))

    train = "train -n 500 --seeds 2 --agents greedy --slots 100 --json"
    assert [row["agent"] for row in qswitch(f"{train} --out far --cluster {address}").json["results"]] == [
        "ppo-0",
        "ppo-1",
        "greedy",
    ]
    assert qswitch(f"{train} --out near --jobs 1").status == 0
    far, near = (load_checkpoint(Path(run, "seed-1")).arrays for run in ("far", "near"))
    assert all(np.array_equal(far[name], near[name]) for name in far)


ON_A_CLUSTER = """
import multiprocessing, os, pathlib, time
def reads(make_env, steps, seed):
    child = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(0,))
    child.start(), child.join()
    os.environ.get("RATE")
    return pathlib.Path("choice.txt").read_text()
def exits(make_env, steps, seed):
    os._exit(1)
def hangs(make_env, steps, seed):
    time.sleep(1000)
def by_file(switch, entanglements, requests):
    return [int(pathlib.Path("edge.txt").read_text())]
"""


@pytest.mark.slow
def test_on_a_dask_cluster_a_users_code_runs_as_it_does_here(in_tmp, qswitch, monkeypatch):
    monkeypatch.setattr("qswitch_suite.sweeps.learners.learning._LEAST_PATIENCE", 0)
    for folder, choice, edge in ((in_tmp / "user", "maxweight", "2"), (in_tmp, "random", "0")):
        folder.mkdir(exist_ok=True)
        (folder / "choice.txt").write_text(choice), (folder / "edge.txt").write_text(edge)
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as workers:
        monkeypatch.chdir("user")
        monkeypatch.setenv("RATE", "3")
        Path("mine.py").write_text(ON_A_CLUSTER)
        far, line = f"--cluster {workers.scheduler_address}", "bench --steps 9 --tasks fibre-v0/10 --learners"
        here, there = (qswitch(f"{line} mine.py:reads --json {where}") for where in ("", far))
        assert there.json["results"][0]["score"] == here.json["results"][0]["score"]
        assert ("has another $RATE" in there.err, "RATE" in here.err) == (True, False)
        failed = qswitch(f"{line} mine.py:exits,mine.py:hangs --time-limit 5 {far}")
        assert "process died" in failed.err and "took no step for 5 seconds" in failed.err
        (row,) = qswitch(f"compare --agents mine.py:by_file --slots 500 --json {far}").json["results"]
        assert np.flatnonzero(row["throughput_by_edge"]).tolist() == [2]
