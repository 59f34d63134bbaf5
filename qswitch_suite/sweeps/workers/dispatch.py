"""Where cells run: in this process, on local cores or on a Dask cluster."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import joblib

from qswitch_env.errors import InputWarning
from qswitch_suite.common.options import SweepOptions
from qswitch_suite.common.packages import code_fingerprint
from qswitch_suite.storage.cells import Cell
from qswitch_suite.sweeps.workers.attempt import Finished, attempt_cell
from qswitch_suite.sweeps.workers.cluster import run_on_cluster
from qswitch_suite.sweeps.workers.cores import run_on_cores
from qswitch_suite.sweeps.workers.progress import Monitor, monitoring, send_by_file

_SECONDS_WORTH_WORKERS = 3


@dataclass(frozen=True)
class Workers:
    """The options' `jobs` local processes, or the Dask scheduler at their `cluster`."""

    options: SweepOptions

    @property
    def _processes(self) -> int:
        return self.options.jobs or int(joblib.cpu_count())

    def wall_seconds(self, costs: list[float]) -> float:
        """Roughly how long cells with these costs take together."""
        return max([sum(costs) / self._processes, *costs])

    def are_worthwhile(self, cells: list[Cell]) -> bool:
        """Whether to start local processes for these cells."""
        costs = [cell.seconds for cell in cells if cell.portable]
        wanted = self.options.jobs is not None or sum(costs) > _SECONDS_WORTH_WORKERS
        return wanted and len(costs) > 1 and self._processes > 1

    def run(self, cells: Mapping[int, Cell], spread: bool | None = None) -> Finished:
        """Each cell's index and outcome, as it ends. `spread` overrules `are_worthwhile`."""
        longest_first = dict(sorted(cells.items(), key=lambda item: -item[1].seconds))
        spread = self.are_worthwhile(list(cells.values())) if spread is None else spread
        with monitoring(cells) as monitor:
            for index, outcome in self._dispatch(longest_first, spread, monitor):
                monitor.finished.add(index)
                for note in outcome.notes:
                    warnings.warn(note, InputWarning, stacklevel=1)
                yield index, outcome

    def _dispatch(self, cells: Mapping[int, Cell], spread: bool, monitor: Monitor) -> Finished:
        is_parallel = spread or bool(self.options.cluster)
        away = {index: cell for index, cell in cells.items() if cell.portable and (is_parallel or cell.isolated)}
        send = partial(send_by_file, monitor.folder)
        if away and self.options.cluster:
            yield from run_on_cluster(away, self.options.cluster, self.options.time_limit, monitor)
        elif away:  # joblib would run a single job in this process
            for group in [away] if spread else [{index: cell} for index, cell in away.items()]:
                yield from run_on_cores(group, max(min(self._processes, len(group)), 2), send)
        yield from (attempt_cell(index, cells[index], code_fingerprint(), send) for index in cells if index not in away)
