"""One long run, played by many copies at once, for policies that act on a batch as fast as on one state.

Each window of the run gets a copy, which starts empty at the window's first slot, on the run's own traffic. At the
window's end it goes on into the next one, and its totals replace those that were there. So after p laps every window
has been played with p windows of history, and the first copy is the plain run. The laps stop when each window starts
where the one before it ends: exactly, or with no difference that shows. docs/metrics.md has the rules.
"""

import time
from collections.abc import Callable

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.model import Model
from qswitch_env.engine.slot_loop import RunState, play_copies
from qswitch_env.engine.states import start_state
from qswitch_env.schedulers.policies import PolicyScheduler
from qswitch_env.simulation.recording import Recorder, clear_totals

_CHANCE, _SURE = 2.0, 5.0  # standard errors
_STEADY_GROWTH = 0.9  # of the last lap's. Queues that are only filling gain less in each lap.
_SAME_GROWTH = 0.02
_WARMUP_LAPS, _LONG_HISTORY, _FEW_MISFITS, _ODD_LAPS = 20, 10_000, 10, 3
_USUAL_COPIES, _USUAL_LAPS = 220, 3


class Relay:
    def __init__(self, policy: PolicyScheduler, model: Model, start: RunState, stream: int, recorder: Recorder) -> None:
        self._policy, self._model, self._start, self._stream = policy, model, start, stream
        self._starts, self._stops = recorder.starts, recorder.stops
        self.slot = 0  # of the first copy

    def play(self, progress: Callable[[float], None]) -> list[RunState]:
        """Each window's totals, with the state at its end."""
        may_jump = np.ones(len(self._start.requests), np.bool_)
        while (mistaken := self._laps(progress, may_jump)) is not None:
            may_jump &= ~mistaken
        return [_row(self._records, window) for window in range(len(self._stops))]

    def _laps(self, progress: Callable[[float], None], may_jump: Array) -> Array | None:
        """None when done; or the edges whose queues were moved ahead as if they grew without end, and then stopped."""
        self._begin()
        windows, last_lap = len(self._stops), len(self._stops) - 1
        jumped, steady_growth = np.zeros_like(may_jump), np.full(len(may_jump), np.inf)
        misfits: list[int] = []
        odd_laps = 0  # running, in which some gap has stood out
        must_fit = has_guessed = False
        for lap in range(windows):
            self._play_lap(lap)
            progress((lap + 1) / min(last_lap + 1, 2 * lap + 3))
            joins = self._misfits()
            misfits.append(len(joins))
            if not misfits[-1]:
                break
            gains, ends = self._records.requests - self._entered, self._records.requests[:-1]
            gaps, growth = ends - self._entered[1:], gains.mean(axis=0)
            is_growing = growth > _SURE * _standard_error(gains)
            if (mistaken := jumped & ~is_growing).any():
                return mistaken
            stands_out = _stand_out(gaps, ends)
            # Beside queues that grow, a small drift in any other changes no figure that is reported.
            if lap > 0 and not stands_out.any() and not _has_trend(gaps, _SAME_GROWTH * growth[jumped].sum()):
                if jumped.any() or (not must_fit and lap >= last_lap and self._has_warmed_up(misfits)):
                    break
                last_lap = min(last_lap, 2 * lap)  # twice the history squares what is left of the start
            else:
                last_lap = windows - 1
            jumped |= may_jump & is_growing & (growth > steady_growth)
            steady_growth = np.where(is_growing, _STEADY_GROWTH * growth, np.inf)
            # Growing queues get the length that they would have by now, had they gained as in each earlier window.
            self._jump(jumped, self._entered[0] + np.cumsum(gains, axis=0) - gains)
            # A rare state with a long life has been met. As it spreads over the windows it stops standing out.
            odd_laps = odd_laps + 1 if stands_out.any() else 0
            must_fit |= odd_laps >= _ODD_LAPS
            # Up to the first misfit all is the plain run. Later copies would hear of its state one lap at a time.
            first = int(joins[0])
            if must_fit and stands_out[first].any() and not (has_guessed or jumped.any()):
                self._jump(~jumped, np.tile(ends[first], (windows, 1)), after=first)
                has_guessed = True
        return None

    def _begin(self) -> None:
        windows = len(self._stops)
        empty = self._start.mapped(np.zeros_like)
        self._runs = empty.mapped(lambda field: np.repeat(field[None], windows, axis=0))
        self._records = self._runs.mapped(np.zeros_like)
        for name in ("entanglements", "requests", "lifetimes", "oldest_left"):
            getattr(self._runs, name)[0] = getattr(self._start, name)
        self._runs.oldest_slot[:] = self._start.oldest_slot
        self._window, self._slots = np.arange(windows), self._starts.copy()  # by copy
        self._entering = self._counts()  # by copy: its state at its window's start
        self._entered_counts = self._entering.copy()  # by window: that of its record
        self._policy.reset(int(self._policy.rng.integers(2**63)))

    @property
    def _entered(self) -> Ints:
        nodes = len(self._start.entanglements)
        return self._entered_counts[:, nodes : nodes + len(self._start.requests)]

    def _counts(self) -> Ints:
        return _states(self._runs)

    def _play_lap(self, lap: int) -> None:
        """Until each copy has finished one more window. A copy past the last window stands still."""
        windows, busy = len(self._stops), np.empty_like(self._start.entanglements)
        while ((self._window - np.arange(windows) <= lap) & (self._window < windows)).any():
            stops = self._stops[np.minimum(self._window, windows - 1)]
            for _ in range((stops - self._slots)[self._window < windows].min()):
                self.slot = int(self._slots[0])
                form, actions = self._policy.act(self._counts())
                play_copies(self._model, self._runs, self._stream, self._slots, stops, form.table, actions, busy)
            counts = self._counts()
            for copy in np.flatnonzero((self._slots == stops) & (self._window < windows)).tolist():
                window = self._window[copy]
                for record, field in zip(self._records, self._runs, strict=True):
                    record[window] = field[copy]
                self._entered_counts[window], self._entering[copy] = self._entering[copy], counts[copy]
                clear_totals(_row(self._runs, copy))
                self._window[copy] += 1

    def _has_warmed_up(self, misfits: list[int]) -> bool:
        """Unless the joins are about to fit exactly: for a tenth of the run, as the plain run does, or for long."""
        lap = len(misfits) - 1
        is_closing = misfits[lap] < 0.7 * misfits[lap // 2] or misfits[lap] <= _FEW_MISFITS
        if self._starts[lap] < _LONG_HISTORY:
            return lap >= _WARMUP_LAPS and not is_closing
        return lap >= _WARMUP_LAPS or not is_closing

    def _misfits(self) -> Ints:
        """The windows that do not end in the very state in which the next one starts."""
        return np.flatnonzero((_states(self._records)[:-1] != self._entered_counts[1:]).any(axis=1))

    def _jump(self, edges: Array, queues: Ints, after: int = 0) -> None:
        """Let each copy past window `after`, but for the first, have entered its window with that row of `queues`."""
        nodes, is_moved = len(self._start.entanglements), (self._window > after) & (self._window < len(self._stops))
        for copy in np.flatnonzero(is_moved[1:]) + 1 if edges.any() else ():
            entering = self._entering[copy, nodes : nodes + len(edges)]
            change = np.maximum(queues[self._window[copy]] - entering, -self._runs.requests[copy]) * edges
            entering += change
            self._runs.requests[copy] += change
            self._runs.oldest_left[copy] += np.maximum(change, 0)


def seconds_in_relay(policy: PolicyScheduler) -> float:
    """About the seconds that each slot of a long run takes, from the time of a few calls."""
    counts, times = start_state(policy.switch, None, _USUAL_COPIES), []
    with policy.seeded_generators():
        for _ in range(5):
            began = time.perf_counter()
            policy.act(counts)
            times.append(time.perf_counter() - began)
    return float(np.median(times)) * _USUAL_LAPS / _USUAL_COPIES


def _states(runs: RunState) -> Ints:
    return np.hstack([runs.entanglements, runs.requests, runs.lifetimes])


def _row(runs: RunState, index: int) -> RunState:
    return runs.mapped(lambda field: field[index])


def _standard_error(rows: Array) -> Floats:
    return np.asarray(rows.std(axis=0) / np.sqrt(len(rows)))


def _has_trend(gaps: Ints, allowance: float) -> bool:
    """Whether the gaps at the joins lean one way, by edge or in all."""
    edges = gaps.shape[1]
    both = np.column_stack([gaps, gaps.sum(axis=1)])
    by_edge = _CHANCE + np.log(edges) / 3  # among many edges, one looks odd by chance
    limits = np.append(np.full(edges, by_edge), _CHANCE)
    return bool((np.abs(both.mean(axis=0)) > limits * _standard_error(both) + allowance).any())


def _stand_out(gaps: Ints, queues: Ints) -> Array:
    """By join and edge: whether the gap is as large as a runaway queue would leave."""
    return np.asarray(np.abs(gaps) > 10 + 3 * np.quantile(queues, 0.9, axis=0))
