import runpy
import sys
from pathlib import Path

import pytest
import torch

from qswitch_env.tasks import task_set
from qswitch_suite import bench, compare, stability

EXAMPLE = Path(__file__).parents[1] / "examples" / "graph_ppo.py"
POLICY_FILE = """
import runpy, torch
policy = runpy.run_path({example!r})["GraphNetwork"]()
policy.load_state_dict(torch.load("out/weights.pt"))
"""


@pytest.mark.slow
def test_the_graph_network_trains_and_is_scored_on_every_set_from_a_file_in_workers(in_tmp, monkeypatch, capsys):
    def short_tasks(name):
        return [task._replace(judge={1: {2000: 3.0}, 2: {2000: 3.0}}) for task in task_set(name)[:1]]

    monkeypatch.setattr("qswitch_suite.benchmark.task_set", short_tasks)
    monkeypatch.setattr("qswitch_suite.benchmark.published_rows", lambda *_: [])  # no entry has these tasks
    monkeypatch.setattr("qswitch_suite.common.scores._LONGER", 1)
    monkeypatch.setattr(sys, "argv", ["graph_ppo.py", "--steps", "100000", "--out", "out"])
    main = runpy.run_path(str(EXAMPLE))["main"]
    main.__globals__["POOL"], threads = 4, torch.get_num_threads()
    main()
    torch.set_num_threads(threads)
    assert "exact-v0: graph_ppo scores" in capsys.readouterr().out

    Path("mine.py").write_text(POLICY_FILE.format(example=str(EXAMPLE)))
    for tasks in ("fibre-v0", "large-v0"):
        rows = bench("mine.py:policy", tasks, mode="both", jobs=2)["results"]
        assert [row["tasks"][0]["runs"][0]["throughput"] > 0 for row in rows] == [True, True]
    batched, plain = (compare("expiry", "mine.py:policy,greedy", slots=2000, plain=plain) for plain in (False, True))
    trained, greedy = (row["observed_backlog"] for row in batched["results"])
    assert plain["results"][0]["observed_backlog"] == trained < 1.5 * greedy
    assert stability("triangle", "mine.py:policy", precision=0.1, slots=50_000)["results"][0]["limit"] > 0.8
