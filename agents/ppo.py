"""PPO's update. A small switch meets the same states again and again, so each goes through the networks once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from agents.optimizer import Optimizer
from agents.policy import SharedPolicy
from agents.rollouts import Rollout
from agents.settings import Settings
from qswitch_env.common.arrays import Array, Floats, Ints

_CHUNK = 4096
_FEWEST_MINIBATCHES = 8


class Experience(NamedTuple):
    """A row for each distinct state and action. The last three are sums over its visits, as shares of all."""

    observations: Ints
    taken: Array
    log_chances: Array
    returns: Floats  # the mean
    value_scales: Floats  # of its value's error
    shares: Floats
    gains: Floats  # the positive advantages
    losses: Floats  # the negative ones


def advantages(errors: Floats, decay: float) -> Floats:
    """Generalised advantage estimates from temporal differences, copy × slot."""
    found = errors.T.copy()
    for step in range(len(found) - 2, -1, -1):
        found[step] += decay * found[step + 1]
    return found.T


def less_twins(estimates: Floats, twins: int) -> Floats:
    """The control variate. Twins had the same luck with the traffic, and their draws are independent of one's own."""
    if twins == 1:
        return estimates
    groups = estimates.reshape(-1, twins, estimates.shape[1])
    return ((twins * groups - groups.sum(axis=1, keepdims=True)) / (twins - 1)).reshape(estimates.shape)


def gather(
    policy: SharedPolicy, rollout: Rollout, settings: Settings, twins: int, unit: float, nodes: int
) -> Experience:
    """The reward is minus the backlog, times `unit`, less its long-run mean."""
    observations = rollout.observations.reshape(-1, rollout.observations.shape[2])
    _, first, state_of = np.unique(rollout.state_keys, return_index=True, return_inverse=True)
    with torch.no_grad():
        chunks = torch.from_numpy(observations[first]).split(_CHUNK)
        values = torch.cat([policy.predict_values(chunk) for chunk in chunks])[:, 0].cpu().numpy().astype(np.float64)
    values = values[state_of].reshape(rollout.backlogs.shape)
    # Noise and advantages both grow with the queues, and long ones must not drown the rest.
    sizes = 1 + rollout.backlogs[:, :-1] / (2 * nodes)
    errors = settings.gamma * values[:, 1:] - values[:, :-1] - unit * rollout.backlogs[:, 1:]
    estimates = advantages(errors - np.average(errors, weights=sizes**-2), settings.gamma * settings.gae_lambda)
    returns, scaled = (estimates + values[:, :-1]).ravel(), (less_twins(estimates, twins) / sizes).ravel()
    scaled /= scaled.std() + 1e-12

    keys = rollout.state_keys[:, :-1] + rollout.action_keys
    _, first, row_of, visits = np.unique(keys.ravel(), return_index=True, return_inverse=True, return_counts=True)
    places = np.divmod(first, settings.n_steps)
    return Experience(
        observations=rollout.observations[places],
        taken=rollout.taken[places],
        log_chances=rollout.log_chances[places],
        returns=np.bincount(row_of, returns) / visits,
        value_scales=sizes[places],
        shares=visits / keys.size,
        gains=np.bincount(row_of, np.maximum(scaled, 0)) / keys.size,
        losses=np.bincount(row_of, np.minimum(scaled, 0)) / keys.size,
    )


def losses_on(policy: SharedPolicy, experience: Experience, rows: Ints, weights: Floats, clip: float) -> torch.Tensor:
    """The clipped policy loss, the value loss, minus the entropy, the scores' size, and the policy's divergence."""
    observations, taken = (torch.from_numpy(part[rows]) for part in experience[:2])
    old, returns, scales, shares, gains, losses = (
        torch.as_tensor(part[rows] * (weights if place > 2 else 1), dtype=torch.float32, device=policy.device)
        for place, part in enumerate(experience[2:])
    )
    values, log_chances, entropies, sizes = policy.evaluate_for_training(observations, taken)
    change = (log_chances - old).clamp(max=20)
    ratios = change.exp()
    surrogate = gains @ ratios.clamp(max=1 + clip) + losses @ ratios.clamp(min=1 - clip)
    value_loss = shares @ ((values[:, 0] - returns) / scales) ** 2
    return torch.stack([-surrogate, value_loss, -(shares @ entropies), shares @ sizes, shares @ (ratios - 1 - change)])


def update(
    optimizer: Optimizer,
    lessons: Sequence[tuple[SharedPolicy, Experience]],
    settings: Settings,
    left: float,
    rng: np.random.Generator,
    others: Sequence[torch.optim.Optimizer] = (),
) -> dict[str, float]:
    """Some gradient steps, each on a minibatch of every lesson. The aids to exploring fall with the share `left`."""
    chances = [_chances_of_entering(experience.shares, settings.batch_size) for _, experience in lessons]
    fewest = min(max(settings.n_envs * settings.n_steps // settings.batch_size, 1), _FEWEST_MINIBATCHES)
    steps = settings.n_epochs * max(math.ceil(min(map(len, chances)) / settings.batch_size), fewest)
    weights = [1, settings.vf_coef, settings.ent_coef * left, settings.score_coef * left, 0]
    coefficients = torch.tensor(weights, device=lessons[0][0].device)
    total = torch.zeros_like(coefficients)
    for _ in range(steps):
        losses = torch.zeros_like(coefficients)
        for (policy, experience), own in zip(lessons, chances, strict=True):
            rows = np.flatnonzero(np.diff(np.floor(np.cumsum(own) + rng.random()), prepend=0))  # systematic sampling
            losses = losses + losses_on(policy, experience, rows, 1 / own[rows], settings.clip_range) / len(lessons)
        (coefficients @ losses).backward()
        optimizer.step(left)
        for other in others:
            other.step()
            other.zero_grad()
        total += losses.detach() / steps
    names = ("policy_gradient_loss", "value_loss", "entropy_loss", "score_size", "approx_kl")
    found = dict(zip(names, total.tolist(), strict=True)) | {"loss": float(coefficients @ total)}
    return {
        f"train/{name}": value for name, value in (found | {"learning_rate": settings.learning_rate * left}).items()
    }


def _chances_of_entering(shares: Floats, size: int) -> Floats:
    """A minibatch of about `size` rows holds the common ones always, and the others in proportion to their visits."""
    chances = np.minimum(shares * size, 1)
    for _ in range(8):
        certain = chances == 1
        if certain.all() or len(shares) <= size:
            return np.ones_like(shares)
        chances = np.minimum(shares * (size - certain.sum()) / shares[~certain].sum(), 1)
    return chances
