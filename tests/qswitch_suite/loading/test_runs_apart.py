"""No run of a policy starts with what another left, and nothing of the user's is changed to that end."""

import itertools
import threading
import warnings
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from qswitch_env import InputWarning, Switch
from qswitch_suite import compare

QUEUE = Switch([(0, 1)], generation=1, decoherence=0, buffer=1, demand=0.4)
LOG = []


def in_a_closure():
    calls = 0

    def count():
        nonlocal calls
        calls += 1
        return calls

    return count


class Counter:
    __slots__ = ("calls",)

    def __init__(self):
        self.calls = 0

    def count(self):
        self.calls += 1
        return self.calls


def in_place(array):
    def count():
        array[0] += 1
        return int(array[0])

    return count


COUNTERS = {
    "closure": in_a_closure,
    "attribute": lambda: Counter().count,
    "list": lambda: in_place([0]),
    "deque": lambda: in_place(deque([0])),
    "array": lambda: in_place(np.zeros(1)),
    "tensor": lambda: in_place(torch.zeros(1)),
    "iterator": lambda: partial(next, iter(range(1, 10**6))),
}


def throughput(policy):
    return compare(QUEUE, {"mine": policy}, slots=200, seeds=3, jobs=1)["results"][0]["throughput"]


class QuitsLate:
    def reset(self):
        self.calls = itertools.count(1)

    def __call__(self, observation):
        return int(next(self.calls) <= 120)


@pytest.mark.parametrize("place", COUNTERS)
def test_each_run_plays_a_copy(place):
    count = COUNTERS[place]()
    with pytest.warns(InputWarning, match="each run plays a copy"):
        assert throughput(lambda observation: int(count() <= 120)) == throughput(QuitsLate()) > 0.1
    assert count() == 1


def test_a_file_is_imported_anew_for_each_run_and_a_reset_is_called(in_tmp, caplog):
    caplog.set_level("INFO", "qswitch")
    Path("mine.py").write_text(
        "CALLS = []\ndef act(observation):\n    CALLS.append(1)\n    return int(len(CALLS) <= 120)"
    )
    with warnings.catch_warnings(action="error"):
        assert throughput("mine.py") == throughput(QuitsLate())
    assert "each run starts with a new import" in caplog.text and "each run starts with reset()" in caplog.text


@pytest.mark.parametrize("has_memory", [None, False])
def test_a_log_is_kept_whole(has_memory):
    def act(observation):
        LOG.append(observation.sum())
        return 1

    LOG.clear()
    act.has_memory = has_memory
    with warnings.catch_warnings(action="ignore"):
        throughput(act)
    assert len(LOG) == 3 * 220 if has_memory is None else len(LOG) > 3 * 220  # with the trial of its speed


def test_a_policy_that_cannot_be_copied_is_played_with_a_warning():
    lock = threading.Lock()
    with pytest.warns(InputWarning) as caught:
        assert throughput(lambda observation: int(not lock.locked())) > 0.3
    assert any("cannot be copied" in str(each.message) for each in caught)


def test_the_start_says_what_to_declare_and_what_that_saves():
    def act(observations):
        return observations[:, 2] > 0

    with pytest.warns(InputWarning) as caught:
        slow = compare(QUEUE, {"mine": act}, slots=20_000)["results"][0]
    (advice,) = [str(each.message) for each in caught if "one slot at a time" in str(each.message)]
    assert "has_memory=False" in advice and "a run of 20,000 slots then takes about" in advice
    act.has_memory = False
    with warnings.catch_warnings(action="error"):
        assert compare(QUEUE, {"mine": act}, slots=20_000)["results"][0]["backlog"] == slow["backlog"]
