"""Training `generalist`: PPO on a pool of random switches that share one actor and one critic. It has no teacher."""

import math
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from agents.network.scheduler import LearnedScheduler
from agents.policy import SharedPolicy
from agents.settings import Settings, settings_for
from agents.shipped.checkpoints import save_arrays
from agents.training.model_arrays import policy_arrays
from agents.training.optimizer import Optimizer
from agents.training.ppo import update
from agents.training.trainer import Collector, new_policy, one_thread
from baselines import exact_capacity, make_scheduler
from baselines.exact.fixed_weight import state_count
from qswitch_env import Switch, random_switch, simulate
from qswitch_env.common.arrays import Array
from qswitch_env.common.waiting import log

_SETTINGS = {
    "width": 64, "init": "scratch", "n_envs": 128, "n_steps": 128, "batch_size": 256, "n_epochs": 1, "twins": 8,
    "learning_rate": 3e-3, "muon_rate": 0.012, "gae_lambda": 0.96, "ent_coef": 0.01, "score_coef": 0.005,
    "long_starts": 0.15, "episode_slots": 2048, "vf_coef": 0.5,
}  # fmt: skip
_AT_ONCE = 8  # switches in each update
_BIAS_RATE = 0.03
_BUSY = 0.94  # the load that a pool's switch is drawn at, before it is scaled at random
_SOLVED_STATES = 600  # up to so many, that load is of the exact capacity
_HARD = 1.5  # MaxWeight's backlog over price's
_DRAWS = 40  # seeds that are tried for each switch
_FIRST_VALIDATION, _VALIDATION_SWITCHES, _VALIDATIONS = 20_000, 32, 10  # all seeds stay below the tasks'


class _PoolPolicy(SharedPolicy):
    """Its critic also has a bias of its own for each node, since no feature tells how near the capacity a switch is."""

    def join(self, shared: SharedPolicy) -> None:
        self.actor, self.critic = shared.actor, shared.critic
        self.node_biases = torch.zeros(len(self._switch.nodes), self._arguments["width"], requires_grad=True)
        self.optimizer = torch.optim.Adam([self.node_biases], betas=(0.5, 0.95))

    def _node_values(self, nodes: Tensor) -> Tensor:
        return self.critic[1:](self.critic[0](nodes) + self.node_biases)


def pool_switch(number: int) -> Switch:
    """Half are hard, and a quarter have equal hardware. Few random switches are either, and each needs its own play."""
    rng = np.random.default_rng([number, 1])
    seeds = range(_DRAWS * number, _DRAWS * (number + 1))
    nodes = int(rng.choice([3, 3, 3, 3, 4, 4, 4, 4, 5, 6, 8, 12]))
    if number % 2:
        busy = _hard_switch(seeds, nodes, rng)
    elif number % 4:
        busy = _equal_switch(seeds, rng)
    else:
        busy = _near_capacity(random_switch(seeds[0], nodes=nodes, load=_BUSY))
    return busy.scaled(rng.uniform(0.72, 1.02))


def _hard_switch(seeds: range, nodes: int, rng: np.random.Generator) -> Switch:
    """The first on which MaxWeight is far behind `price`, or else the last."""
    for seed in seeds:
        switch = _near_capacity(random_switch(seed, nodes=nodes, edges=nodes - 1 + int(rng.random() < 0.3), load=_BUSY))
        if _backlog(switch, make_scheduler("maxweight", switch)) > _HARD * _price_backlog(switch):
            break
    return switch


def _equal_switch(seeds: range, rng: np.random.Generator) -> Switch:
    """The first whose nodes are all alike, or else the last. It has cycles, so the choice of matching matters."""
    nodes, kind = int(rng.choice([4, 5, 6, 7, 8, 10, 12])), "pairs" if rng.random() < 0.5 else None
    edges = min(round(nodes * rng.choice([1, 1, 1.5, 2, 4])), math.comb(nodes, 2))
    for seed in seeds:
        switch = random_switch(seed, kind, nodes=nodes, edges=edges, load=_BUSY)
        if np.ptp(switch.generation) == 0:
            break
    return _near_capacity(switch)


def _near_capacity(switch: Switch) -> Switch:
    """By its exact capacity where that is quick."""
    scale = 1.0
    if state_count(switch) <= _SOLVED_STATES and len(switch.edges) <= 6:
        scale = _BUSY * exact_capacity(switch, tolerance=1e-2).value
    return switch.scaled(min(scale, 0.97 / switch.demand.max()))


def train_generalist(folder: Path, updates: int, pool: int, seed: int = 0, command: str = "") -> None:
    """Save to `folder` the weights that do best on other random switches, against `price`."""
    began, rng = time.monotonic(), np.random.default_rng(seed)
    switches = [pool_switch(number) for number in range(pool)]
    settings = settings_for(switches[0], _SETTINGS)
    others = map(pool_switch, range(_FIRST_VALIDATION, _FIRST_VALIDATION + _VALIDATION_SWITCHES))
    judged = {switch: _price_backlog(switch) for switch in others}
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
                log.info("update %d, after %.0f seconds: price's backlog over ours is %.4f", done, seconds, score)
                curve.append({"updates": done, "score": score})
                if score == max(point["score"] for point in curve):
                    best, selected = weights, done
                facts = {"command": command, "seed": seed, "pool": pool, "selected_updates": selected, "curve": curve}
                save_arrays(best, facts | {"seconds": seconds, "settings": settings.model_dump()}, folder)


def _collector(switch: Switch, shared: SharedPolicy, settings: Settings, rng: np.random.Generator) -> Collector:
    """A larger switch gets fewer copies, so that each takes about as long."""
    wanted = 8 * settings.n_envs // (len(switch.nodes) + len(switch.edges))
    groups = min(max(wanted, 4 * settings.twins), settings.n_envs) // settings.twins
    own = settings.model_copy(update={"n_envs": groups * settings.twins})
    policy = new_policy(switch, own, 0, kind=_PoolPolicy)
    assert isinstance(policy, _PoolPolicy)
    policy.join(shared)
    return Collector(policy, switch, own, rng)


def _backlog(switch: Switch, scheduler: object) -> float:
    slots = 240_000 // len(switch.edges)
    return float(simulate(switch, scheduler, slots).backlog.sum() / slots)


def _price_backlog(switch: Switch) -> float:
    return _backlog(switch, make_scheduler("price", switch))


def _score(weights: dict[str, Array], judged: dict[Switch, float]) -> float:
    ours = [_backlog(switch, LearnedScheduler(switch, weights, "scratch")) for switch in judged]
    return float(np.mean(np.divide(list(judged.values()), ours)))
