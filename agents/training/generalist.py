"""Training `generalist`: PPO on a pool of random switches that share one actor and one critic. It has no teacher."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from agents.network.ranges import ranges_of
from agents.network.scheduler import LearnedScheduler
from agents.policy import SharedPolicy
from agents.settings import Settings, settings_for, slots_a_step
from agents.shipped.checkpoints import save_arrays
from agents.training.model_arrays import policy_arrays
from agents.training.optimizer import Optimizer
from agents.training.ours import Collector, new_policy
from agents.training.pool import RULES, backlog_of
from agents.training.ppo import update
from agents.training.trainer import one_thread
from baselines import make_scheduler
from qswitch_env import Switch
from qswitch_env.common.arrays import Array
from qswitch_env.common.waiting import log

_SETTINGS = {
    "width": 64, "init": "scratch", "n_envs": 64, "n_steps": 256, "batch_size": 256, "n_epochs": 1, "twins": 8,
    "learning_rate": 3e-3, "muon_rate": 0.01, "gae_lambda": 0.985, "ent_coef": 0.02, "score_coef": 0.012,
    "long_starts": 0.15, "vf_coef": 0.5,
}  # fmt: skip
_EPISODE_STEPS, _ATTEMPTS_A_STEP = 2048, 0.3
_AT_ONCE = 8  # switches in each update
_BIAS_RATE = 0.03
_VALIDATIONS, _VALIDATION_REQUESTS = 8, 30_000


class _PoolPolicy(SharedPolicy):
    """Its critic also has a bias of its own for each node, since no feature tells how near the capacity a switch is."""

    def join(self, shared: SharedPolicy) -> None:
        self.actor, self.critic = shared.actor, shared.critic
        self.node_biases = torch.zeros(len(self._switch.nodes), self._arguments["width"], requires_grad=True)
        self.optimizer = torch.optim.Adam([self.node_biases], betas=(0.5, 0.95))

    def _node_values(self, nodes: Tensor) -> Tensor:
        return self.critic[1:](self.critic[0](nodes) + self.node_biases)


def train_generalist(
    folder: Path, switches: Sequence[Switch], others: Sequence[Switch], updates: int, seed: int = 0, command: str = ""
) -> None:
    """Save to `folder` the weights that do best on the `others`, against MaxWeight or `price`."""
    began, rng, pool = time.monotonic(), np.random.default_rng(seed), len(switches)
    settings = settings_for(switches[0], _SETTINGS)
    judged = {switch: _best_rule(switch) for switch in others}
    curve: list[dict[str, float]] = []
    with one_thread():
        shared = new_policy(switches[0], settings, seed)
        collectors = [_collector(switch, shared, settings, rng) for switch in switches]
        optimizer = Optimizer(shared, settings)
        order: list[int] = []
        for done in range(1, updates + 1):
            order = order if len(order) >= _AT_ONCE else rng.permutation(pool).tolist()
            batches = [collectors[order.pop()].collect() for _ in range(min(_AT_ONCE, pool))]
            progress_remaining = 1 - (done - 1) / updates
            bias_optimizers = [batch.policy.optimizer for batch in batches]
            for bias_optimizer in bias_optimizers:
                bias_optimizer.param_groups[0]["lr"] = _BIAS_RATE * (0.2 + 0.8 * progress_remaining)
            update(optimizer, batches, settings, progress_remaining, rng, bias_optimizers)
            if done * _VALIDATIONS // updates > (done - 1) * _VALIDATIONS // updates:
                weights = policy_arrays(shared)
                score, seconds = _score(weights, judged), time.monotonic() - began
                log.info(
                    "update %d, after %.0f seconds: the better rule's backlog over ours is %.4f", done, seconds, score
                )
                curve.append({"updates": done, "score": score})
                if score == max(point["score"] for point in curve):
                    best, selected = weights, done
                facts = {"command": command, "seed": seed, "pool": pool, "selected_updates": selected, "curve": curve}
                facts |= {"seconds": seconds, "settings": settings.model_dump(), "ranges": ranges_of(switches)}
                save_arrays(best, facts, folder)


def _collector(switch: Switch, shared: SharedPolicy, settings: Settings, rng: np.random.Generator) -> Collector:
    """A larger switch gets fewer copies, so that each takes about as long."""
    wanted = 8 * settings.n_envs // (len(switch.nodes) + len(switch.edges))
    groups = min(max(wanted, 4 * settings.twins), settings.n_envs) // settings.twins
    stride = slots_a_step(switch, _ATTEMPTS_A_STEP)
    changes = {"n_envs": groups * settings.twins, "slots_a_step": stride, "episode_slots": _EPISODE_STEPS * stride}
    own = settings.model_copy(update=changes)
    policy = new_policy(switch, own, 0, kind=_PoolPolicy)
    assert isinstance(policy, _PoolPolicy)
    policy.join(shared)
    return Collector(policy, switch, own, rng)


def _best_rule(switch: Switch) -> float:
    return min(backlog_of(switch, make_scheduler(name, switch), _VALIDATION_REQUESTS) for name in RULES)


def _score(weights: dict[str, Array], judged: dict[Switch, float]) -> float:
    ours = [backlog_of(switch, LearnedScheduler(switch, weights, "scratch"), _VALIDATION_REQUESTS) for switch in judged]
    return float(np.exp(np.log(np.divide(list(judged.values()), ours)).mean()))
