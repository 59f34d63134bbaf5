import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from baselines import make_scheduler
from qswitch_env import SCENARIOS, Scheduler, Switch, simulate, summarize
from qswitch_suite import compare, stability


def test_a_comparison_and_its_files(qswitch, scalars, smoothed):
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
    assert smoothed("x/tensorboard/lp", "figures_by_load_in_10000ths/backlog")[7000] == pytest.approx(
        direct.backlog, rel=1e-3
    )
    assert [step for step, _ in scalars("x/tensorboard/lp", "measured/by_load_percent/throughput")] == [40, 70]
    assert [step for step, _ in scalars("x/tensorboard/lp23", "figures_by_load_in_10000ths/backlog")] == [4000]


def test_the_table_says_what_it_cannot_tell(qswitch):
    short = qswitch("compare --agents maxweight,optimal,mdp --switch metro --load 0.9,1.2 --slots 500")
    assert short.status == 0
    for words in ("LP bound", "too short to tell", "Left out: optimal", "Left out: mdp", "Load 1.2 is beyond capacity"):
        assert words in short.out


@pytest.mark.slow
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


@pytest.mark.slow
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
    assert [row["limit"] for row in found["results"]] == pytest.approx(expected, abs=0.02)
    assert found["results"][0]["sustained"] > found["guarantee"]["lp"]
    assert {path.suffix for path in tmp_path.glob("stability.*")} == {".json", ".csv", ".md", ".tex", ".png", ".pdf"}


def slowed(factor):
    switch = SCENARIOS["bottleneck"]
    return switch.replace(**{key: getattr(switch, key) / factor for key in ("generation", "decoherence", "demand")})


def test_slow_hardware_is_not_called_stable_for_lack_of_events(qswitch):
    Path("slow.json").write_text(json.dumps(slowed(1000).to_dict()))
    assert stability("slow.json", "lp", slots=10_000)["results"][0]["sustained"] == 0
    assert (
        "too short to tell; they need about --slots"
        in qswitch("stability --switch slow.json --agents lp --slots 10000").out
    )
    rare = qswitch("compare --agents greedy --demand 1e-6 --slots 5000").out
    assert "it needs about --slots 100000000" in rare
    assert "0.00 ± 0.00" not in rare


def test_default_lengths_follow_the_rates_and_tables_keep_their_digits(qswitch):
    Path("slow.json").write_text(json.dumps(slowed(100).to_dict()))
    shown = qswitch("compare --switch slow.json --agents greedy --load 0.3").out
    assert "20,000,000 slots" in shown
    assert re.search(r"greedy +stable +\d\.\d+e-4 ± 0\.\d+e-4", shown)
    assert re.search(r"greedy +0\.0004\d\d +0\.0004\d\d", shown)
    assert compare("bottleneck", "greedy", loads=[0.05])["slots"] == 1_000_000


def test_precision_lengthens_the_runs_and_keeps_them_paired():
    found = compare("triangle", "greedy,random", loads=[0.3, 0.7], slots=3000, precision=0.04, jobs=1)
    for row in found["results"]:
        assert max(abs(end / row["backlog"] - 1) for end in row["intervals"]["backlog"]) <= 0.04
    light, _, heavy, other = (row["slots"] for row in found["results"])
    assert 3000 < light < heavy == other == found["slots"]
    assert len(found["differences"]) == 2


def test_precision_stops_when_time_is_up(qswitch):
    shown = qswitch("compare --agents greedy --slots 50000 --precision 1e-300 --time-limit 2 --json")
    assert "when the time was up" in shown.err
    assert 50_000 < shown.json["slots"] < 10**9  # which no machine plays in two seconds


class Paced(Scheduler):
    """Serves at 1.3 times the demand that it was built for."""

    def schedule(self, entanglements, requests):
        return [0] if self.rng.random() < 1.3 * self.switch.demand[0] else []


def test_stability_builds_a_users_scheduler_for_each_load():
    switch = Switch([(0, 1)], generation=1, decoherence=0, buffer=1, demand=0.05, swap_success=0.9)
    assert stability(switch, [Paced], slots=400_000, precision=0.05)["results"][0]["sustained"] > 0.8


@pytest.mark.slow
def test_a_long_sweep_says_its_estimate_first_and_then_how_far_it_is(tmp_path):
    line = "compare --switch complete:60 --agents lp --jobs 1"
    with subprocess.Popen(
        [sys.executable, "-m", "qswitch_suite", *line.split()], stderr=subprocess.PIPE, text=True
    ) as sweep:
        try:
            first = next(line for line in sweep.stderr if "is compiling" not in line)
            second = next(line for line in sweep.stderr if "left" in line)
        finally:
            sweep.kill()
    assert re.match(r"This should take about 1\d minutes \(lp 1\d minutes\)", first)
    assert re.match(r"running: lp at load \S+ \d+%; about .* left", second)
