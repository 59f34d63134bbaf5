import csv
import json
from pathlib import Path

import pytest

from baselines import make_scheduler
from qswitch_env import SCENARIOS, simulate, summarize
from qswitch_suite import compare, stability


def test_a_comparison_and_its_files(qswitch, scalars):
    found = qswitch("compare --agents maxweight,lp,lp23 --load 0.4,0.7 --slots 300000 --seeds 2 --out x --json").json
    rows = {(row["agent"], row["load"]): row for row in found["results"]}
    assert [row["stable"] for row in rows.values()] == [True] * 5 + [False]
    unstable = rows["lp23", 0.7]
    assert unstable["backlog"] is unstable["delay"] is unstable["intervals"]["backlog"] is None
    assert unstable["throughput"] == pytest.approx(0.26, abs=0.005)

    switch = SCENARIOS["triangle"].scaled(0.7 * found["capacity"])
    direct = summarize([simulate(switch, make_scheduler("lp", switch), 300_000, seed=seed) for seed in (0, 1)])
    assert rows["lp", 0.7]["backlog"] == direct.backlog
    assert rows["lp", 0.7]["delay"] == pytest.approx(direct.backlog / (0.3 * 0.7 * 1.4471944))
    difference = next(row for row in found["differences"] if (row["agent"], row["load"]) == ("lp", 0.7))
    assert difference["backlog"] == pytest.approx(direct.backlog - rows["maxweight", 0.7]["backlog"])

    assert json.loads(Path("x/results.json").read_text()) == found
    records = list(csv.DictReader(Path("x/results.csv").read_text().splitlines()))
    assert [record["backlog"] for record in records[-2:]] == [str(direct.backlog), ""]
    assert "| lp23 | 0.7 | unstable |" in Path("x/results.md").read_text()
    assert "lp23 & 0.7 & unstable &" in Path("x/results.tex").read_text()
    assert len(list(Path("x").glob("*.png"))) == len(list(Path("x").glob("*.pdf"))) == 4
    assert scalars("x/tensorboard/lp", "by_load_percent/backlog")[1] == (70, pytest.approx(direct.backlog))
    assert [step for step, _ in scalars("x/tensorboard/lp23", "by_load_percent/backlog")] == [40]


def test_the_table_says_what_it_cannot_tell(qswitch):
    short = qswitch("compare --agents maxweight,optimal,mdp --switch metro --load 0.9,1.2 --slots 500")
    assert short.status == 0
    for words in ("LP bound", "too short to tell", "Left out: optimal", "Left out: mdp", "Load 1.2 is beyond capacity"):
        assert words in short.out


def test_names_stay_plain_text(qswitch):
    names = ["[bold]$\\x{$", "=1+1", "<b>a|b_&%", "\x1b[31m"]
    switch = {"name": "$\\x{$", "generation": 0.3, "decoherence": 0.03, "buffer": 1, "demand": 0.01}
    Path("odd.json").write_text(json.dumps(switch | {"edges": [names[:2], names[2:]]}))
    shown = qswitch("compare --switch odd.json --agents greedy --slots 5000 --out x").out
    assert "[bold]$\\x{$–=1+1" in shown
    assert "\x1b" not in shown + qswitch("show --switch odd.json").out
    assert qswitch("capacity --switch odd.json --slice 0,1").status == 0
    assert ",'=1+1," in Path("x/edges.csv").read_text()
    assert r"&lt;b&gt;a\|b\_&amp;%" in Path("x/results.md").read_text()
    assert r"{[}bold{]}\$\textbackslash{}x\{\$--=1+1" in Path("x/results.tex").read_text()


def test_python_objects_get_the_same_arrivals_and_a_failure_spares_the_rest():
    builtin = make_scheduler("greedy", "triangle")
    agents = {
        "greedy": "greedy",
        "mine": lambda _, levels, queues: builtin.schedule(levels, queues),
        "bad": lambda *_: [0, 1],
    }
    found = compare("triangle", agents, slots=5000)
    first, second = (
        {k: v for k, v in row.items() if k not in ("agent", "seconds_per_slot")} for row in found["results"]
    )
    assert first == second
    assert [(failure["agent"], "slot 0" in failure["reason"]) for failure in found["failures"]] == [("bad", True)]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("triangle", [0.75, 0.59, 0.99, 1.0]),
        ("bottleneck", [0.28, 0.20, 0.88, 1.0]),
        ("mixed", [0.29, 0.20, 0.95, 0.99]),
    ],
)
def test_highest_loads_agree_with_a_separate_prototype(tmp_path, name, expected):
    found = stability(name, "lp,lp23,maxweight,price", out=tmp_path, jobs=1)
    assert [row["sustained"] for row in found["results"]] == pytest.approx(expected, abs=0.0301)
    assert found["results"][0]["sustained"] > found["guarantee"]["lp"]
    assert {path.suffix for path in tmp_path.glob("stability.*")} == {".json", ".csv", ".md", ".tex", ".png", ".pdf"}
