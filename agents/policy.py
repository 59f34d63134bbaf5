"""The policy that PPO trains: one small network for all edges, and one for all nodes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.features import END_FEATURES, NODE_FEATURES, build_layout, describe_batch
from agents.gibbs import draw_or_score
from baselines.common.matching import max_weight_matching, new_matcher
from qswitch_env import Switch
from qswitch_env.common.arrays import Array, Ints
from qswitch_env.engine.actions import ActionForm
from qswitch_env.engine.batch import SwitchBatch
from qswitch_env.engine.model import most_swaps
from qswitch_env.engine.states import checked_observations, split_state


class _Inputs(NamedTuple):
    """A batch of states as features. Candidates are its servable edges, state by state."""

    rows: Ints
    candidates: Ints
    starts: Ints
    nodes: Tensor
    waiting: Tensor
    ends: Tensor
    terms: Tensor


class SharedPolicy(MaskableActorCriticPolicy):
    """Scores each servable edge from each of its members, on top of MaxWeight's weight if `init` is "maxweight".

    A matching's logit is the sum of its edges' scores. The learned part starts at zero. The value is a sum over nodes.
    Masks follow from the observation, so `action_masks` changes nothing. It acts in either action form. `switch` is
    `Switch.to_dict()`, and `features` is their version.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        switch: dict[str, Any],
        width: int = 32,
        features: int = 1,
        init: str = "maxweight",
    ) -> None:
        self._arguments: dict[str, Any] = {"switch": switch, "width": width, "features": features, "init": init}
        self._switch = Switch.from_dict(switch)
        self._layout = build_layout(self._switch, features, init)
        self._limit = new_matcher(self._layout.edges, most_swaps(self._switch)).limit
        self._form = ActionForm(self._switch, "matching" if isinstance(action_space, spaces.Discrete) else "edges")
        super().__init__(observation_space, action_space, lr_schedule)

    def _build(self, lr_schedule: Schedule) -> None:
        self.actor = _network(END_FEATURES[self._layout.version], self._arguments["width"])
        self.critic = _network(NODE_FEATURES[self._layout.version], self._arguments["width"])
        self.optimizer = torch.optim.Adam(self.parameters(), lr=lr_schedule(1), eps=1e-5, fused=True)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        given = {"observation_space": self.observation_space, "action_space": self.action_space}
        return {**given, "lr_schedule": self._dummy_schedule, **self._arguments}

    def forward(self, obs: Any, deterministic: bool = False, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        inputs = self._inputs(obs)
        actions, log_chances = self._act(inputs, deterministic)
        return actions, self._values(inputs), log_chances

    def evaluate_actions(self, obs: Any, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        return self.evaluate_for_training(obs, actions)[:3]

    def evaluate_for_training(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """By state: the value, the action's log-probability, the entropy, and the sum of the scores' sizes."""
        inputs = self._inputs(obs)
        chosen = actions.cpu().numpy()
        if self._form.matchings:
            pairs = zip(inputs.rows, inputs.candidates, strict=True)
            taken = np.array([e in self._form.matchings[int(chosen[row])] for row, e in pairs], np.bool_)
        else:
            taken = chosen[inputs.rows, inputs.candidates] > 0
        scores = self._scores(inputs)
        totals, slopes = draw_or_score(
            self._layout.edges, self._limit, inputs.starts, inputs.candidates, scores.detach().cpu().numpy(), taken
        )
        # The kernel gives values and slopes; this term is zero, and hands the slopes to autograd.
        change = self._tensor(slopes) * (scores - scores.detach())
        log_chances, entropies = self._tensor(totals).index_add(1, self._tensor(inputs.rows), change)
        sizes = torch.zeros_like(entropies).index_add(0, self._tensor(inputs.rows), (1 + scores**2).sqrt())
        return self._values(inputs), log_chances, entropies, sizes

    def get_distribution(self, obs: Any, action_masks: Any = None) -> MaskableCategoricalDistribution:
        """The distribution that it samples from, over the listed matchings."""
        if not self._form.matchings:
            raise NotImplementedError(
                "this policy draws a whole matching, so its edges are not independent as Stable-Baselines3's "
                "distributions for MultiBinary are; use evaluate_actions for log-probabilities and entropies"
            )
        states = len(obs)
        batch = SwitchBatch(self._switch, states, "matching")
        batch.counts[:, : batch.observed] = checked_observations(self._switch, obs.cpu().numpy())
        allowed = batch.masks().view(np.bool_)
        rows, actions = map(self._tensor, np.nonzero(allowed))
        logits = torch.zeros(allowed.shape, device=obs.device)
        logits[rows, actions] = self.evaluate_actions(obs[rows], actions)[1]
        distribution = MaskableCategoricalDistribution(allowed.shape[1]).proba_distribution(logits)
        distribution.apply_masking(allowed)
        return distribution

    def predict_values(self, obs: Any) -> Tensor:
        return self._values(self._inputs(obs, with_edges=False))

    def _predict(self, observation: Any, deterministic: bool = False, action_masks: Any = None) -> Tensor:
        return self._act(self._inputs(observation), deterministic)[0]

    def _inputs(self, observations: Tensor, with_edges: bool = True) -> _Inputs:
        counts = checked_observations(self._switch, observations.cpu().numpy())
        servable = self._switch.servable(*split_state(self._switch, counts)[:2]) & with_edges
        rows, candidates = np.divmod(np.flatnonzero(servable), servable.shape[1])
        starts, version = np.searchsorted(rows, np.arange(len(counts) + 1)), self._layout.version
        by_node, members = (len(counts), len(self._switch.nodes)), self._switch.incidence.sizes[candidates].sum()
        shapes = ((*by_node, NODE_FEATURES[version]), by_node, (members, END_FEATURES[version]), (2, len(rows)))
        arrays = [np.empty(shape, np.float32) for shape in shapes]
        describe_batch(self._layout, counts, starts, candidates, *arrays)
        nodes, waiting, ends, terms = map(self._tensor, arrays)
        return _Inputs(
            rows=rows, candidates=candidates, starts=starts, nodes=nodes, waiting=waiting, ends=ends, terms=terms
        )

    def _scores(self, inputs: _Inputs) -> Tensor:
        weight, reach = inputs.terms
        outputs = self.actor(inputs.ends)[:, 0]
        if self._switch.largest_edge == 2:
            return weight + reach * outputs.view(-1, 2).sum(dim=1)
        owners = np.repeat(np.arange(len(weight)), self._switch.incidence.sizes[inputs.candidates])
        return weight + reach * torch.zeros_like(weight).index_add(0, self._tensor(owners), outputs)

    def _values(self, inputs: _Inputs) -> Tensor:
        """What a queue costs until it has drained grows as its square."""
        scale = (1 + inputs.waiting / 4) * (1 if self._layout.version == 1 else 1 + inputs.waiting / 32)
        return (self._node_values(inputs.nodes).squeeze(2) * scale).sum(dim=1, keepdim=True)

    def _node_values(self, nodes: Tensor) -> Tensor:
        return self.critic(nodes)

    def _act(self, inputs: _Inputs, deterministic: bool) -> tuple[Tensor, Tensor]:
        scores, edges = self._scores(inputs).detach().cpu().numpy(), self._layout.edges
        chosen = np.zeros((len(inputs.waiting), len(edges)), np.int8)
        if deterministic:
            matcher, weights = new_matcher(edges, self._limit), np.zeros(chosen.shape)
            weights[inputs.rows, inputs.candidates] = scores
            for row, row_weights in zip(chosen, weights, strict=True):
                row[max_weight_matching(matcher, edges, row_weights)] = 1
        taken = chosen[inputs.rows, inputs.candidates] > 0
        uniforms = None if deterministic else torch.rand(len(scores), dtype=torch.float64).numpy()
        totals, _ = draw_or_score(edges, self._limit, inputs.starts, inputs.candidates, scores, taken, uniforms)
        chosen[inputs.rows, inputs.candidates] = taken
        actions = (
            np.stack([self._form.encode(np.flatnonzero(row)) for row in chosen]) if self._form.matchings else chosen
        )
        return self._tensor(actions), self._tensor(totals[0])

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.actor[0].weight.device)  # type: ignore[arg-type]


def _network(inputs: int, width: int) -> nn.Sequential:
    layers = nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, 1)
    for layer, gain in zip(layers, (1.0, 1.0, 0.0), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.ReLU(inplace=True), layers[1], nn.ReLU(inplace=True), layers[2])
