"""PPO's loss, and the gradient steps of one update."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.policy import SharedPolicy
from agents.settings import Settings
from agents.training.experience import Experience
from agents.training.optimizer import Optimizer
from qswitch_env.common.arrays import Array, Floats, Ints

_FEWEST_MINIBATCHES = 8
_LARGEST_LOG_RATIO = 20  # so that its exp stays finite


class Losses(NamedTuple):
    """Named as Stable-Baselines3 logs them."""

    policy_gradient_loss: Tensor
    value_loss: Tensor
    entropy_loss: Tensor
    score_size: Tensor
    approx_kl: Tensor  # only logged


def ppo_losses(
    policy: SharedPolicy, experience: Experience, rows: Ints, row_weights: Floats, clip_range: float
) -> Losses:
    """Estimates of the means over all visits, from `rows`, each of which stands for `row_weights` rows."""

    def tensor(values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=policy.device)

    visits = tensor(experience.visits[rows] * row_weights)
    positive_advantages = tensor(experience.positive_advantages[rows] * row_weights)
    negative_advantages = tensor(experience.negative_advantages[rows] * row_weights)
    new = policy.evaluate(torch.from_numpy(experience.observations[rows]), torch.from_numpy(experience.actions[rows]))

    log_ratio = (new.log_probs - tensor(experience.old_log_probs[rows])).clamp(max=_LARGEST_LOG_RATIO)
    ratio = log_ratio.exp()
    # min(A × ratio, A × clipped ratio) clips the ratio from above where A > 0, and from below where A < 0.
    surrogate_where_better = positive_advantages @ ratio.clamp(max=1 + clip_range)
    surrogate_where_worse = negative_advantages @ ratio.clamp(min=1 - clip_range)
    policy_loss = -(surrogate_where_better + surrogate_where_worse)

    value_error = (new.values[:, 0] - tensor(experience.returns[rows])) / tensor(experience.value_scales[rows])
    value_loss = tensor(experience.value_visits[rows] * row_weights) @ value_error**2

    entropy_loss = -(visits @ new.entropies)
    score_size = visits @ new.score_sizes
    approx_kl = visits @ (ratio - 1 - log_ratio)
    return Losses(policy_loss, value_loss, entropy_loss, score_size, approx_kl)


def total_loss(losses: Losses, settings: Settings, progress_remaining: float) -> Tensor:
    """The two aids to exploring fade as the run goes on."""
    return (
        losses.policy_gradient_loss
        + settings.vf_coef * losses.value_loss
        + settings.ent_coef * progress_remaining * losses.entropy_loss
        + settings.score_coef * progress_remaining * losses.score_size
    )


def update(
    policy: SharedPolicy,
    optimizer: Optimizer,
    experience: Experience,
    settings: Settings,
    progress_remaining: float,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Some gradient steps, each on a minibatch. Returns the scalars to log."""
    chances = inclusion_chances(experience.visits, settings.batch_size)
    steps = _gradient_steps(settings, rows=len(chances))
    means = dict.fromkeys((*Losses._fields, "loss"), 0.0)
    for _ in range(steps):
        rows = _systematic_sample(chances, rng)
        losses = ppo_losses(policy, experience, rows, 1 / chances[rows], settings.clip_range)
        loss = total_loss(losses, settings, progress_remaining)
        loss.backward()
        optimizer.step(progress_remaining)
        for name, value in (losses._asdict() | {"loss": loss}).items():
            means[name] += value.item() / steps
    means["learning_rate"] = settings.learning_rate * progress_remaining
    return {f"train/{name}": value for name, value in means.items()}


def _gradient_steps(settings: Settings, rows: int) -> int:
    """An epoch covers the distinct rows. Where those are few, it still gets several minibatches."""
    of_all_visits = max(settings.n_envs * settings.n_steps // settings.batch_size, 1)
    return settings.n_epochs * max(math.ceil(rows / settings.batch_size), min(of_all_visits, _FEWEST_MINIBATCHES))


def inclusion_chances(visits: Floats, size: int) -> Floats:
    """A minibatch of about `size` rows holds the common ones always, and the others in proportion to their visits."""
    chances = np.minimum(visits * size, 1)
    for _ in range(8):
        certain = chances == 1
        if certain.all() or len(visits) <= size:
            return np.ones_like(visits)
        chances = np.minimum(visits * (size - certain.sum()) / visits[~certain].sum(), 1)
    return chances


def _systematic_sample(chances: Floats, rng: np.random.Generator) -> Ints:
    """Lay the chances end to end from a random start, and take each row in which a whole number falls."""
    whole_numbers_passed = np.floor(np.cumsum(chances) + rng.random())
    return np.flatnonzero(np.diff(whole_numbers_passed, prepend=0))
