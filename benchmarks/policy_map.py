"""Where `optimal` and `ppo` hold b's entanglements back on `bottleneck`."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from agents import load_agent
from baselines import make_scheduler
from qswitch_suite.reports.plotting import drawing

LONGEST = 16
SERVES, HOLDS = "#dddddd", "#0072b2"


def draw_policy_map(place: Path) -> None:
    schedulers = {"optimal": make_scheduler("optimal", "bottleneck"), "ppo": load_agent("bottleneck")}
    with drawing(place, 10, 7) as figure:
        figure.suptitle("bottleneck, with a full and c empty: serve a–b now, or save b for c?")
        grid = figure.subplots(2, 3, sharex=True, sharey=True)
        for (name, scheduler), line in zip(schedulers.items(), grid, strict=True):
            for level, axes in enumerate(line, 1):
                holds = [
                    [len(scheduler.schedule([3, level, 0], [left, right])) == 0 for left in range(1, LONGEST + 1)]
                    for right in range(LONGEST + 1)
                ]
                borders = np.arange(LONGEST + 2) - 0.5
                axes.pcolormesh(
                    borders[1:],
                    borders,
                    holds,
                    cmap=ListedColormap([SERVES, HOLDS]),
                    vmin=0,
                    vmax=1,
                    ec="white",
                    lw=0.3,
                )
                axes.set(
                    title=f"{name}, b holds {level} of 3",
                    xticks=range(4, LONGEST + 1, 4),
                    yticks=range(0, LONGEST + 1, 4),
                )
                axes.set(xlabel="requests on a–b", ylabel="requests on b–c")
                axes.label_outer()
                axes.grid(False)
        key = [
            Patch(color=SERVES, label="serves a–b, as MaxWeight always does"),
            Patch(color=HOLDS, label="holds back"),
        ]
        figure.legend(handles=key, loc="outside lower center", ncols=2)
