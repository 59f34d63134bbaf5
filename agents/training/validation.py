"""The learning curve, and the choice of the agent to keep."""

from dataclasses import replace

from agents.shipped.checkpoints import Checkpoint
from qswitch_env import simulate, summarize
from qswitch_env.common.arrays import Array

VALIDATION_SEED = 2**62  # apart from the seeds of training and of the final scores
_CURVE_POINTS = 16


def is_due(checkpoint: Checkpoint, is_last: bool) -> bool:
    """Evenly over the run, and more often at first, where most is learned."""
    if not checkpoint.curve:
        return True
    last = checkpoint.curve[-1]["steps"]
    gap = 0 if is_last else min(checkpoint.settings.n_timesteps / _CURVE_POINTS, 0.9 * last)
    return checkpoint.steps > last + gap


def validated(checkpoint: Checkpoint, weights: dict[str, Array]) -> Checkpoint:
    """With a point on the curve for `weights`, which become its agent unless the one that it has did better."""
    candidate = replace(checkpoint, arrays=weights, selected_steps=checkpoint.steps)
    point = {"steps": checkpoint.steps, **measure(candidate)}
    known = {each["steps"]: each["backlog"] for each in checkpoint.curve}
    if not checkpoint.arrays:
        return replace(candidate, curve=[point])
    best = known[checkpoint.selected_steps] if checkpoint.selected_steps in known else measure(checkpoint)["backlog"]
    return replace(candidate if point["backlog"] <= best else checkpoint, curve=[*checkpoint.curve, point])


def measure(checkpoint: Checkpoint) -> dict[str, float]:
    switch, slots = checkpoint.switch, checkpoint.settings.validation_slots
    metrics = summarize(simulate(switch, checkpoint.scheduler(), slots, seed=VALIDATION_SEED))
    fidelity = {"fidelity": metrics.fidelity} if switch.loses_fidelity and metrics.fidelity is not None else {}
    return {"throughput": metrics.throughput, "backlog": metrics.observed_backlog, **fidelity}
