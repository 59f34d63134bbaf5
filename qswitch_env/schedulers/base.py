"""The scheduler interface."""

from typing import Any

import numpy as np

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Array, Ints
from qswitch_env.schedulers.decisions import Decision
from qswitch_env.schedulers.prediction import RowSchedulers


class Scheduler:
    """Chooses a matching in each slot. Subclass it and write `schedule`.

    Args:
        switch: anything that `qswitch_env.load_switch` takes. It is kept as `self.switch`.
        actions: the action form that `predict` answers in, as for the environment.
    """

    policy_mode: str | None = None  # "deterministic" or "sampled", for a trained policy, which has `in_mode` too
    reads_demand = True  # whether it may act otherwise when it is built for another demand

    def __init__(self, switch: SwitchSource, *, actions: str | None = None) -> None:
        self.switch = load_switch(switch)
        self.actions = actions
        self.rng = np.random.default_rng(0)
        self._was_reset = False

    def reset(self, seed: int = 0) -> None:
        """Forget the past before a run. `seed` seeds `self.rng`, apart from the traffic."""
        self.rng = np.random.default_rng(seed)
        self._was_reset = True

    def schedule(self, entanglements: Ints, requests: Ints) -> Decision:
        """Decide one slot. Add a parameter named `lifetimes` to get the rest of the observation too.

        Args:
            entanglements: how many each node stores, in the order of `switch.nodes`.
            requests: how many wait on each edge, in the order of `switch.edges`.

        Returns:
            The indexes of the edges to serve: no two at one node, and at most `switch.max_swaps`. With a pool of
            memories, `(edges, shares)` gives each node its share too. Otherwise a built-in rule chooses them.
        """
        raise NotImplementedError

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        action_masks: Array | None = None,
    ) -> tuple[Array, Any]:
        """Act in the environment as a Stable-Baselines3 model does.

        Args:
            observation: raw counts, for one copy or as a row for each. Each row has its own copy of the scheduler.
            state: handed back as it is.
            episode_start: by row, whether to reset that copy first.
            deterministic, action_masks: ignored. A randomised scheduler stays randomised.

        Returns:
            The action, or one for each row, and `state`.
        """
        if "_rows" not in vars(self):
            self._rows = RowSchedulers(self)
        return self._rows.predict(observation, episode_start), state
