"""What a network's output means: actions, or the probabilities that we draw an action from."""

from typing import Any, Literal, NamedTuple

from qswitch_env.errors import QSwitchError, brief


class Reply(NamedTuple):
    """A policy's reply, with a row for each observation if it got a batch."""

    values: Any
    kind: Literal["actions", "chances by action", "chances by edge", "chances by entry"] = "actions"
    raw: Any = None  # a module's own numbers, which show a small change that its actions would hide


class OutputReader:
    """Reads one module's outputs: logits, probabilities, a torch distribution, or actions."""

    def __init__(self, returns: str | None, edge_count: int, samples_itself: bool) -> None:
        self._returns, self.edge_count, self._samples_itself = returns, edge_count, samples_itself
        self.choices: list[int] = []  # where the action by edge has shares: its number of values for each entry
        self.has_shown_logits = returns is not None  # or need not
        self._readings_differ = False

    @property
    def is_in_doubt(self) -> bool:
        """Whether all outputs so far could be probabilities, and would then have meant other actions."""
        return self._readings_differ and not self.has_shown_logits

    def read(self, output: Any, action_count: int, deterministic: bool) -> Reply:
        import torch

        if isinstance(output, torch.distributions.Distribution):
            return Reply(output.mode.nan_to_num().cpu()) if deterministic else sampled_from(output)
        if not isinstance(output, torch.Tensor):
            raise QSwitchError(f"the module returned {brief(output)}; return logits, a distribution or actions")
        if self._returns == "actions" or not output.is_floating_point() or output.ndim < 2:
            if not (deterministic or self._samples_itself):
                raise QSwitchError("the module returns actions, so it cannot be sampled; return logits")
            return Reply(output.cpu())
        if output.isnan().any():
            raise QSwitchError("the module returned NaN")
        is_by_edge = output.shape[1:] == (self.edge_count,)  # there are always more matchings than edges
        is_by_entry = bool(self.choices) and output.shape[1:] == (sum(self.choices),)
        if not (is_by_edge or is_by_entry or output.shape[1:] == (action_count,)):
            each = "action or edge" + ", or for each entry of the mask of actions='edges'" * bool(self.choices)
            raise QSwitchError(f"the module returned shape {tuple(output.shape)}; give a logit for each {each}")
        if not self.has_shown_logits:
            self._look_for_probabilities(output, is_by_edge, deterministic)
        reading = _from_probabilities if self._returns == "probabilities" else _from_logits
        if not is_by_entry:
            return reading(output.cpu(), is_by_edge, deterministic)
        entries = [reading(part, False, deterministic).values for part in output.cpu().split(self.choices, dim=1)]
        return Reply(torch.stack(entries, 1)) if deterministic else Reply(torch.cat(entries, 1), "chances by entry")

    def _look_for_probabilities(self, output: Any, is_by_edge: bool, deterministic: bool) -> None:
        self.has_shown_logits = not _lies_from_0_to_1(output)
        if deterministic:
            self._readings_differ |= is_by_edge and bool(((output > 0) != (output > 0.5)).any())
        else:
            self._readings_differ |= is_by_edge or bool(output.any())


def _from_logits(logits: Any, is_by_edge: bool, deterministic: bool) -> Reply:
    if deterministic:
        return Reply(logits > 0 if is_by_edge else logits.argmax(dim=1))
    if is_by_edge:
        return Reply(logits.float().sigmoid(), "chances by edge")
    return Reply(logits.float().softmax(dim=1), "chances by action")


def _from_probabilities(chances: Any, is_by_edge: bool, deterministic: bool) -> Reply:
    if not _lies_from_0_to_1(chances):
        raise QSwitchError("the module is declared to return probabilities, but gave a value outside 0 to 1")
    if deterministic:
        return Reply(chances > 0.5 if is_by_edge else chances.argmax(dim=1))
    return Reply(chances.float(), "chances by edge" if is_by_edge else "chances by action")


def _lies_from_0_to_1(values: Any) -> bool:
    return bool(((values >= 0) & (values <= 1)).all())


def sampled_from(distribution: Any) -> Reply:
    """Its probabilities, where we can draw as it does; or else its own sample."""
    from torch.distributions import Bernoulli, Categorical, Independent

    base = distribution.base_dist if type(distribution) is Independent else distribution
    if type(base).sample is Categorical.sample and base.probs.ndim == 2:
        return Reply(base.probs.float().cpu(), "chances by action")
    if type(base).sample is Bernoulli.sample and base.probs.ndim == 2:
        return Reply(base.probs.float().cpu(), "chances by edge")
    return Reply(distribution.sample().cpu())
