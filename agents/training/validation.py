"""The learning curve, and the choice of the agent to keep."""

from dataclasses import replace

from agents.shipped.checkpoints import Checkpoint
from baselines.exact.load_scale import LoadScale
from qswitch_env import simulate, summarize
from qswitch_env.common.arrays import Array
from qswitch_env.simulation.limit import measure_limit

VALIDATION_SEED = 2**62  # apart from the seeds of training and of the final scores
_CURVE_POINTS, _EARLY_GAP = 12, 0.35  # the gap is a share of the steps so far
_LIMIT_PRECISION = 0.02


def is_due(checkpoint: Checkpoint, is_last: bool) -> bool:
    """Evenly over the run, and more often at first, where most is learned."""
    if not checkpoint.curve:
        return True
    last = checkpoint.curve[-1]["steps"]
    gap = 0 if is_last else min(checkpoint.settings.n_timesteps / _CURVE_POINTS, _EARLY_GAP * last)
    return checkpoint.steps > last + gap


def validated(checkpoint: Checkpoint, weights: dict[str, Array], scale: LoadScale | None = None) -> Checkpoint:
    """With a point on the curve for `weights`, which become its agent unless the one that it has did better.

    With a `scale` the point also has their limit, and how they do by sampling, as training plays them.
    """
    candidate = replace(checkpoint, arrays=weights, selected_steps=checkpoint.steps)
    point = {"steps": checkpoint.steps, **measure(candidate)}
    if scale:
        point |= {f"sampled_{key}": value for key, value in measure(candidate, "sampled").items()}
        point["limit"] = _limit(candidate, scale)
    known = {each["steps"]: each["backlog"] for each in checkpoint.curve}
    if not checkpoint.arrays:
        return replace(candidate, curve=[point])
    best = known[checkpoint.selected_steps] if checkpoint.selected_steps in known else measure(checkpoint)["backlog"]
    return replace(candidate if point["backlog"] <= best else checkpoint, curve=[*checkpoint.curve, point])


def measure(checkpoint: Checkpoint, mode: str = "deterministic") -> dict[str, float]:
    switch, slots = checkpoint.switch, checkpoint.settings.validation_slots
    metrics = summarize(simulate(switch, checkpoint.scheduler().in_mode(mode), slots, seed=VALIDATION_SEED))
    fidelity = {"fidelity": metrics.fidelity} if switch.loses_fidelity and metrics.fidelity is not None else {}
    return {"throughput": metrics.throughput, "backlog": metrics.observed_backlog, **fidelity}


def _limit(checkpoint: Checkpoint, scale: LoadScale) -> float:
    return measure_limit(
        scale.at_capacity(), lambda _: checkpoint.scheduler(), slots=2 * checkpoint.settings.validation_slots,
        seed=VALIDATION_SEED, precision=_LIMIT_PRECISION, reads_demand=False,
    ).limit  # fmt: skip
