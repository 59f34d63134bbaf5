"""Learning from `optimal`, and the training of a generalist."""

import json

import numpy as np
import pytest

from agents.network.scheduler import LearnedScheduler
from agents.settings import settings_for
from agents.training import generalist, imitation
from agents.training.generalist import Switches, train_generalist
from agents.training.model_arrays import policy_arrays
from agents.training.ours import new_policy
from agents.training.played_switches import played_switch
from agents.training.solved_switches import Solved, solved_switch
from baselines.exact.backlog.capped_mdp import solve_capped
from qswitch_env import QSwitchError, load_switch, simulate, summarize

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "switch", [load_switch("expiry").scaled(0.8), load_switch("bottleneck", memories=2, demand=0.06, swap_success=0.8)]
)
def test_the_mistakes_add_up_to_the_backlog_above_the_optimum(switch, monkeypatch):
    """For a policy that serves whatever it can, with the built-in rule's shares."""
    monkeypatch.setattr(imitation, "_TEST_LENGTH", 50)
    optimum = solve_capped(switch, 1e-6, 10**5, 1)
    weights = policy_arrays(new_policy(switch, settings_for(switch), 0)) | {"actor.4.bias": np.ones(1, np.float32)}
    backlog = summarize(simulate(switch, LearnedScheduler(switch, weights, "scratch"), 3_000_000)).backlog
    mistakes = imitation.mistakes_of(Solved(switch, optimum), weights, np.random.default_rng(0), is_test=True)
    assert backlog > 1.05 * optimum.bounds[0]
    assert mistakes.regrets.sum() == pytest.approx(backlog / optimum.bounds[0] - 1, rel=0.15)


def test_a_generalist_learns_and_goes_on_after_an_interruption(tmp_path, monkeypatch):
    switches = Switches([solved_switch(number) for number in (6, 8)], [played_switch(2)])
    improve, calls = generalist._Training.improve, []

    def interrupted_once(self, progress_remaining):
        calls.append(round(20 * (1 - progress_remaining)))
        if len(calls) == 13:
            raise KeyboardInterrupt
        improve(self, progress_remaining)

    monkeypatch.setattr(generalist, "_VALIDATIONS", 2)
    monkeypatch.setattr(generalist._Training, "improve", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train_generalist(tmp_path, switches, switches, updates=20)
    with pytest.raises(QSwitchError, match="differs in its updates"):
        train_generalist(tmp_path, switches, switches, updates=30)
    train_generalist(tmp_path, switches, switches, updates=20)
    assert calls == [*range(13), *range(10, 20)]
    curve = json.loads((tmp_path / "agent.json").read_text())["curve"]
    assert [point["updates"] for point in curve] == [10, 20]
    assert curve[-1]["of_optimum"] > 0.95
