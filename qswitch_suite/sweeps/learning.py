"""The cell in which a learner is trained on one task, and its policy is measured."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from qswitch_env import QSwitchError, Switch
from qswitch_env.errors import brief
from qswitch_env.schedulers.policies.runs import seeded_global_generators
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.loading.learners import opened_learner
from qswitch_suite.loading.resolve import resolve_agents
from qswitch_suite.sweeps.budget import MakeEnv, new_budget
from qswitch_suite.sweeps.limits import limit_of
from qswitch_suite.sweeps.measurements import runs_to_a_verdict
from qswitch_suite.sweeps.sweep import Job

_MEASUREMENTS: dict[str, Any] = {function.__name__: function for function in (runs_to_a_verdict, limit_of)}
_SECONDS_A_STEP, _SECONDS_TO_START = 4e-5, 1  # rough


class Lesson(NamedTuple):
    """One call of a learner."""

    steps: int
    seed: int
    mode: str | None
    scoring_seeds: tuple[int, ...]


def after_learning(job: Job, lesson: Lesson) -> Job:
    """The job that trains its learner first."""
    return job._replace(
        function=learn_and_measure,
        arguments=(lesson, job.function.__name__, job.arguments),
        seconds=job.seconds + _SECONDS_TO_START + _SECONDS_A_STEP * lesson.steps,
        where=f" (on {job.switch.name}, with seed {lesson.seed})",
    )


def learn_and_measure(
    learner: AgentSpec, switch: Switch, options: SchedulerOptions, lesson: Lesson, measurement: str,
    arguments: Sequence[Any],
) -> dict[str, Any]:  # fmt: skip
    """The budget stays open to the end, since a policy could go on using an environment."""
    with opened_learner(learner) as learn, new_budget(lesson.steps, lesson.scoring_seeds) as budget:
        began = time.monotonic()
        try:
            with seeded_global_generators(lesson.seed):
                policy = learn(MakeEnv(switch, budget, lesson.seed), lesson.steps, lesson.seed)
        except Exception:
            if budget.has_refused:  # from a subprocess it arrives as a broken pipe
                raise budget.exceeded() from None
            raise
        seconds = time.monotonic() - began
        if policy is None or isinstance(policy, tuple):
            raise QSwitchError(f"it returned {brief(policy)}; return the policy alone")
        by_mode = [
            {**agent.described(), "value": _MEASUREMENTS[measurement](agent, switch, options, *arguments)}
            for agent in resolve_agents({"": policy}, switch, lesson.mode)
        ]
        if budget.used > lesson.steps:  # subprocesses may pass the check at the same moment
            raise budget.exceeded()
        facts = {"training_seed": lesson.seed, "steps_used": budget.used, "training_seconds": seconds}
        return {"by_mode": by_mode, "facts": facts, "uses_simulator": budget.was_spent_without_environment}
