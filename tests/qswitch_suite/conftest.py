import pytest

from qswitch_env.tasks import task_set


@pytest.fixture
def two_short_tasks(monkeypatch):
    tasks = [
        task._replace(judge={1: {200: 3.0, 20_000: 2.0}, 2: {200: 3.0, 20_000: 2.0}})
        for task in task_set("exact-v0")[:2]
    ]
    for module in ("benchmark", "leaderboard.rules", "leaderboard.standings"):
        monkeypatch.setattr(f"qswitch_suite.{module}.task_set", lambda name: tasks)
    monkeypatch.setattr("qswitch_suite.benchmark.published_rows", lambda *_: [])  # no entry has these tasks
    return [task.switch.name for task in tasks]
