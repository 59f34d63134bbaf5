"""Groups, limits and ages through the commands."""

import csv
from pathlib import Path

import pytest

from baselines import exact_capacity
from qswitch_env import load_switch


@pytest.mark.slow
def test_fidelity_reaches_every_table_file_and_tensorboard(qswitch, scalars):
    Path("mine.py").write_text(
        "def schedule(switch, entanglements, requests, lifetimes):\n"
        "    a, b, c = switch.lifetimes_by_node(lifetimes)\n"
        "    return [1] if c[0] and requests[1] else [0] if b[0] == 1 or b[1] else []\n"
    )
    line = "compare --switch expiry --agents maxweight,mine.py,stationary --slots 30000 --load 0.6 --out x"
    printed, (first, own, _) = qswitch(line).out, qswitch(line, "--json").json["results"]
    assert all(
        word in printed for word in ("fidelity p5", "fidelity b–c", "expired", "stored", "does not cover cut-offs")
    )
    assert 0.85 < own["fidelity_p5"] < own["fidelity"] < first["fidelity"] < 0.96
    for name, expected in (("results.csv", first["fidelity"]), ("edges.csv", first["fidelity_by_edge"][0])):
        row = next(csv.DictReader(Path("x", name).read_text().splitlines()))
        assert float(row["fidelity_low"]) < float(row["fidelity"]) == expected
    assert "fidelity p5" in Path("x/results.tex").read_text()
    for key, value in (
        ("fidelity", first["fidelity"]),
        ("expired", first["entanglements"]["expired"]),
        ("stored", first["stored"]),
    ):
        assert scalars("x/tensorboard/maxweight", f"figures_by_load_in_10000ths/{key}") == [
            (6000, pytest.approx(value))
        ]


@pytest.mark.slow
def test_groups_and_a_limit_through_the_commands(qswitch):
    found = qswitch("compare --switch ghz --max-swaps 1 --agents lp,lp23,priority --slots 5000 --out x --json").json
    assert ([row["fidelity"] for row in found["results"]], found["guarantee"]["lp23"]) == ([1, 1], None)
    assert "groups together with max_swaps" in found["left_out"][0]["reason"]
    assert [row["node3"] for row in csv.DictReader(Path("x/edges.csv").read_text().splitlines())][:3] == ["", "", "c"]
    assert qswitch("schedule --switch ghz --weights 1,1,9 --json").json["rates"] == pytest.approx([0.1, 0, 0.3])
    assert "(3/7)Γ′" in qswitch("capacity --switch ghz").out
    assert qswitch("capacity --switch expiry --slice 0,1 --json").json["gamma"] is None
    shown = qswitch("show --switch ghz --cutoff 3,none,1 --use youngest --when-full keep --max-swaps 1 --json").json
    assert load_switch(shown) == load_switch("ghz", cutoff=[3, None, 1], use="youngest", when_full="keep", max_swaps=1)
    assert "max_swaps is 0" in qswitch("show --max-swaps 0").err


def test_the_trade_between_rate_and_fidelity(qswitch):
    line = "fidelity --buffer 1 --fidelity 0.99 --memory-time 30 --agents maxweight --slots 300000 --out x --targets"
    low, high = qswitch(f"{line} 0.97,0.8 --json").json["results"]
    assert (set(low["cutoffs"].values()), set(high["cutoffs"].values())) == ({5}, {1})
    assert high["rate"] == pytest.approx(3 * 0.3**2 - 2 * 0.3**3)
    assert low["capacity"] == pytest.approx(exact_capacity(load_switch("triangle", buffer=1, cutoff=5)).value)
    assert all(0.85 * point["rate"] < point["agents"][0]["rate"] < point["rate"] for point in (low, high))
    assert Path("x/fidelity.png").stat().st_size
    for more, message in (
        (f"{line} 0.9", "other settings"),
        (f"{line} 0.99", "fresh entanglements"),
        ("fidelity", "no memory_time"),
    ):
        assert message in qswitch(more).err
    assert not list(Path().glob("runs/*"))
