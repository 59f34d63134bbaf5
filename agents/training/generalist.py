"""Training a generalist: it imitates `optimal` on small random switches, and later also learns by PPO on others."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.network.ranges import ranges_of
from agents.network.scheduler import LearnedScheduler
from agents.policy import SharedPolicy
from agents.settings import Settings, slots_a_step
from agents.shipped.checkpoints import AGENT_FILE, FORMAT_VERSION, best_and_latest, read_arrays, save_arrays
from agents.training.imitation import Teacher, mistakes_of
from agents.training.model_arrays import policy_arrays, restore_arrays
from agents.training.optimizer import Optimizer
from agents.training.ours import Collector, new_policy
from agents.training.ppo import update
from agents.training.solved_switches import Solved, backlog_of
from agents.training.trainer import one_thread
from baselines import make_scheduler
from qswitch_env import SCENARIOS, QSwitchError, Switch
from qswitch_env.common.arrays import Array
from qswitch_env.common.storage import read_json
from qswitch_env.common.waiting import log

# The episodes and the slots of a step follow from each switch, and the updates are given.
_SETTINGS = Settings(
    width=64, init="scratch", n_envs=64, n_steps=256, batch_size=256, n_epochs=1, twins=8, learning_rate=3e-3,
    muon_rate=0.01, gamma=1, gae_lambda=0.985, clip_range=0.2, ent_coef=0.01, score_coef=0.006, vf_coef=0.5,
    max_grad_norm=5, long_starts=0.15, episode_slots=2048, n_timesteps=0,
)  # fmt: skip
_ATTEMPTS_A_STEP = 0.3
_AT_ONCE = 4  # switches in each of PPO's updates
_WITHOUT_PPO, _STEPS_AN_UPDATE = 0.6, 8  # the first share of the updates, and the gradient steps of each of those
_BIAS_RATE = 0.03
_VALIDATIONS, _VALIDATION_REQUESTS = 16, 10_000


class Switches(NamedTuple):
    solved: Sequence[Solved]
    played: Sequence[Switch]


class _Member(SharedPolicy):
    """The shared networks, on one switch.

    Its critic also has a bias of its own for each node, since no feature tells how near the capacity a switch is.
    """

    def _build(self, lr_schedule: Any) -> None:
        """It gets its networks in `join`."""

    def join(self, shared: SharedPolicy) -> None:
        self.actor, self.critic, self.sharer = shared.actor, shared.critic, shared.sharer if self._shares else None
        self.node_biases = torch.zeros(len(self._switch.nodes), self._arguments["width"], requires_grad=True)
        self.optimizer = torch.optim.Adam([self.node_biases], betas=(0.5, 0.95))

    def _node_values(self, nodes: Tensor) -> Tensor:
        return self.critic[1:](self.critic[0](nodes) + self.node_biases)


class _Training:
    def __init__(self, switches: Switches, shared: SharedPolicy, rng: np.random.Generator) -> None:
        self._shared, self._rng = shared, rng
        pupils = [_member(switch, shared) for switch, _ in switches.solved]
        self._teacher, self._optimizer = Teacher(switches.solved, pupils, rng), Optimizer(shared, _SETTINGS)
        self._collectors = [_collector(switch, shared, rng) for switch in switches.played]

    def improve(self, progress_remaining: float) -> None:
        if progress_remaining > 1 - _WITHOUT_PPO:
            for _ in range(_STEPS_AN_UPDATE):
                self._imitation_loss().backward()
                self._optimizer.step(progress_remaining)
            return
        batches = [self._collectors[i].collect() for i in self._rng.permutation(len(self._collectors))[:_AT_ONCE]]
        bias_optimizers = [batch.policy.optimizer for batch in batches]
        for bias_optimizer in bias_optimizers:
            bias_optimizer.param_groups[0]["lr"] = _BIAS_RATE * (0.2 + 0.8 * progress_remaining)
        update(
            self._optimizer, batches, _SETTINGS, progress_remaining, self._rng, bias_optimizers, self._imitation_loss
        )

    def _imitation_loss(self) -> Tensor:
        return self._teacher.loss(policy_arrays(self._shared))


def train_generalist(
    folder: Path, switches: Switches, others: Switches, updates: int, seed: int = 0, command: str = ""
) -> None:
    """Save to `folder` the weights that do best on the `others`. It goes on from the last validation that is there."""
    plan = {"command": command, "seed": seed, "updates": updates, "settings": _SETTINGS.model_dump()}
    plan |= {"solved": len(switches.solved), "played": len(switches.played)}
    ranges = ranges_of([*(switch for switch, _ in switches.solved), *switches.played])
    curve, seconds, best, latest = _saved(folder, plan)
    began, first = time.monotonic() - seconds, int(curve[-1]["updates"]) if curve else 0
    rules = {switch: _best_rule(switch) for switch in others.played}
    with one_thread():
        shared = new_policy(SCENARIOS["pool"], _SETTINGS, seed)  # with a pool, so that it has all three networks
        if latest:
            restore_arrays(shared, latest)
        training = _Training(switches, shared, np.random.default_rng([seed, first]))
        for done in range(first + 1, updates + 1):
            training.improve(1 - (done - 1) / updates)
            if done * _VALIDATIONS // updates > (done - 1) * _VALIDATIONS // updates:
                weights = policy_arrays(shared)
                curve.append({"updates": done, **_scores(weights, others.solved, rules)})
                log.info("after %.0f seconds: %s", time.monotonic() - began, curve[-1])
                selected = max(curve, key=lambda point: point["score"])["updates"]
                best = weights if selected == done else best
                facts = {"selected_updates": selected, "curve": curve, "seconds": time.monotonic() - began}
                save_arrays(best, plan | facts | {"ranges": ranges}, folder, policy_arrays(shared, with_optimizer=True))


def _saved(
    folder: Path, plan: dict[str, Any]
) -> tuple[list[dict[str, float]], float, dict[str, Array], dict[str, Array]]:
    """The curve and the seconds so far, the best weights, and those to go on from."""
    if not (folder / AGENT_FILE).exists():
        return [], 0.0, {}, {}
    document = read_json(folder / AGENT_FILE, FORMAT_VERSION, (*plan, "curve", "seconds", "weights", "sha256"))
    if changed := [key for key in plan if document[key] != plan[key]]:
        raise QSwitchError(f"{folder} holds a run that differs in its {changed[0]}; move it away to start again")
    return document["curve"], document["seconds"], *best_and_latest(read_arrays(folder, document, None))


def _member(switch: Switch, shared: SharedPolicy) -> SharedPolicy:
    policy = new_policy(switch, _SETTINGS, 0, kind=_Member)
    assert isinstance(policy, _Member)
    policy.join(shared)
    return policy


def _collector(switch: Switch, shared: SharedPolicy, rng: np.random.Generator) -> Collector:
    """A larger switch gets fewer copies, so that each takes about as long."""
    most, twins, stride = _SETTINGS.n_envs, _SETTINGS.twins, slots_a_step(switch, _ATTEMPTS_A_STEP)
    wanted = 8 * most // (len(switch.nodes) + len(switch.edges))
    copies = min(max(wanted, 4 * twins), most) // twins * twins
    changes = {"n_envs": copies, "slots_a_step": stride, "episode_slots": _SETTINGS.episode_slots * stride}
    return Collector(_member(switch, shared), switch, _SETTINGS.model_copy(update=changes), rng)


def _best_rule(switch: Switch) -> float:
    rules = ("mew" if switch.memories else "maxweight", "price")
    return min(backlog_of(switch, make_scheduler(name, switch), _VALIDATION_REQUESTS) for name in rules)


def _scores(weights: dict[str, Array], solved: Sequence[Solved], rules: dict[Switch, float]) -> dict[str, float]:
    """Geometric means of the optimum's backlog over ours, and of the better rule's over ours; and their product."""
    regrets = [mistakes_of(each, weights, np.random.default_rng(0), is_test=True).regrets.sum() for each in solved]
    ours = [backlog_of(switch, LearnedScheduler(switch, weights, "scratch"), _VALIDATION_REQUESTS) for switch in rules]
    of_optimum = float(np.exp(-np.log1p(regrets).mean()))
    of_rules = float(np.exp(np.log(np.divide(list(rules.values()), ours)).mean()))
    return {"of_optimum": of_optimum, "of_rules": of_rules, "score": of_optimum * of_rules}
