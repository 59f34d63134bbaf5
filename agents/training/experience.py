"""From a rollout to PPO's training data: returns and advantages, by distinct state and action.

A small switch meets the same states again and again, so each goes through the networks once, with the weight of all
its visits.
"""

from typing import NamedTuple

import numpy as np
import torch

from agents.policy import SharedPolicy
from agents.settings import Settings
from agents.training.rollouts import Rollout
from qswitch_env.common.arrays import Array, Floats, Ints

_STATES_AT_ONCE = 4096


class Experience(NamedTuple):
    """A row for each distinct state and action."""

    observations: Ints
    actions: Array  # by edge
    old_log_probs: Array
    returns: Floats  # the mean over its visits
    value_scales: Floats  # of its value's error
    # The rest are sums over its visits, divided by the number of all visits.
    visits: Floats
    positive_advantages: Floats  # PPO clips the two signs apart
    negative_advantages: Floats


def generalised_advantages(td_errors: Floats, decay: float) -> Floats:
    """Copy × slot. `decay` is γλ."""
    by_slot = td_errors.T.copy()
    for slot in range(len(by_slot) - 2, -1, -1):
        by_slot[slot] += decay * by_slot[slot + 1]
    return by_slot.T


def less_twins_mean(advantages: Floats, twins: int) -> Floats:
    """The control variate. Twins had the same luck with the traffic, and their draws are independent of one's own."""
    if twins == 1:
        return advantages
    groups = advantages.reshape(-1, twins, advantages.shape[1])
    return ((twins * groups - groups.sum(axis=1, keepdims=True)) / (twins - 1)).reshape(advantages.shape)


def experience_of(
    rollout: Rollout, policy: SharedPolicy, settings: Settings, twins: int, reward_scale: float, nodes: int
) -> Experience:
    """The reward is minus the backlog, times `reward_scale`, less its long-run mean."""
    values = _values(policy, rollout)
    # Noise and advantages both grow with the queues, and long ones must not drown the rest.
    scales = 1 + rollout.backlogs[:, :-1] / (2 * nodes)
    td_errors = settings.gamma * values[:, 1:] - values[:, :-1] - reward_scale * rollout.backlogs[:, 1:]
    average_reward = np.average(td_errors, weights=scales**-2)
    advantages = generalised_advantages(td_errors - average_reward, settings.gamma * settings.gae_lambda)
    returns = (advantages + values[:, :-1]).ravel()
    normalised = (less_twins_mean(advantages, twins) / scales).ravel()
    normalised /= normalised.std() + 1e-12

    keys = (rollout.state_keys[:, :-1] + rollout.action_keys).ravel()
    _, first_visit, row_of, visits = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    copy_and_slot = np.divmod(first_visit, settings.n_steps)
    return Experience(
        observations=rollout.observations[copy_and_slot],
        actions=rollout.actions[copy_and_slot],
        old_log_probs=rollout.log_probs[copy_and_slot],
        returns=np.bincount(row_of, returns) / visits,
        value_scales=scales[copy_and_slot],
        visits=visits / keys.size,
        positive_advantages=np.bincount(row_of, np.maximum(normalised, 0)) / keys.size,
        negative_advantages=np.bincount(row_of, np.minimum(normalised, 0)) / keys.size,
    )


def _values(policy: SharedPolicy, rollout: Rollout) -> Floats:
    observations = rollout.observations.reshape(-1, rollout.observations.shape[2])
    _, first_visit, state_of = np.unique(rollout.state_keys, return_index=True, return_inverse=True)
    with torch.no_grad():
        chunks = torch.from_numpy(observations[first_visit]).split(_STATES_AT_ONCE)
        by_state = torch.cat([policy.predict_values(chunk) for chunk in chunks])[:, 0].cpu().numpy()
    return by_state.astype(np.float64)[state_of].reshape(rollout.backlogs.shape)
