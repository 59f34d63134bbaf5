"""What `--out` holds, and when a sweep carries on the one that is there."""

import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from qswitch_env.common.storage import read_json, writable_folder
from qswitch_env.errors import QSwitchError
from qswitch_env.simulation.pace import DEFAULT_SLOTS
from qswitch_env.switch import Switch
from qswitch_suite.storage.cells import CELLS_FOLDER
from qswitch_suite.storage.outputs import Outputs, is_ours
from qswitch_suite.storage.tensorboard_paths import TENSORBOARD_FOLDER, our_event_files, run_name

FORMAT_VERSION = 1
RUN_FILE = "run.json"
_TABLES, _FIGURE = (".json", ".csv", ".md", ".tex"), (".png", ".pdf")
FILES = {
    "comparison": [
        *(f"results{ending}" for ending in _TABLES),
        "edges.csv",
        *(name + ending for name in ("comparison", "throughput", "delay", "backlog") for ending in _FIGURE),
    ],
    "bench": [
        *(f"results{ending}" for ending in _TABLES),
        *("tasks.csv", "edges.csv", "scores.npz"),
        *(name + ending for name in ("profile", "tasks") for ending in _FIGURE),
    ],
    **{kind: [kind + ending for ending in (*_TABLES, *_FIGURE)] for kind in ("stability", "fidelity")},
}


def claim_folder(folder: Path, plan: Mapping[str, Any], force: bool, is_training: bool = False) -> Outputs:
    """The outputs of the sweep that `plan` describes, or an error if they would replace what must stay.

    `plan` has the results' keys "kind", "switch", "seeds", "frame" and "asked", and under "runs" the agent, the
    load and the slots of each row to come. A training run carries on its own results, whatever the plan. A benchmark's
    has "tasks" and "score" in place of the switch, seeds and frame, and each row's agent, mode, seeds and any budget.
    """
    if not is_training and (folder / RUN_FILE).exists():
        raise QSwitchError(
            f"{folder}: this folder holds a training run, whose results would be replaced; choose another"
        )
    names, subfolders = FILES[plan["kind"]], [CELLS_FOLDER]
    if plan["kind"] == "bench" and len({tuple(run[3:]) for run in plan["runs"]} - {()}) > 1:
        names = [*names, *(f"learning{ending}" for ending in _FIGURE)]
    has_logs = plan["kind"] in ("comparison", "bench")
    if has_logs:
        subfolders += [TENSORBOARD_FOLDER, *(f"{TENSORBOARD_FOLDER}/{run_name(agent)}" for agent, *_ in plan["runs"])]
    supersedes = (lambda: True) if is_training else partial(_carries_on, plan, folder / names[0])
    outputs = Outputs(folder, names, plan, force, supersedes, list(dict.fromkeys(subfolders)))
    outputs.check()
    if has_logs and any(map(our_event_files, (folder / TENSORBOARD_FOLDER).glob("*"))):
        outputs.check_settings(folder / TENSORBOARD_FOLDER, names[0])
    return outputs


@contextmanager
def claimed_folder(folder: Path | None, plan: Mapping[str, Any], force: bool) -> Iterator[Outputs | None]:
    """`claim_folder`, held against other processes; None without a folder."""
    outputs = claim_folder(folder, plan, force) if folder else None
    with outputs.held() if outputs else nullcontext():
        yield outputs


def fresh_folder(name: str) -> Path:
    """A new folder in `runs`, made at once so that no other run can take its name."""
    stem = re.sub(r"[^\w-]+", "-", name)[:60] + time.strftime("-%Y%m%d-%H%M%S")
    parent = writable_folder(Path("runs"))
    for attempt in count(1):
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
    return folder


def _is_row_of(row: Mapping[str, Any], run: Sequence[Any]) -> bool:
    """Whether a learner's policy has a mode at all is known only after training."""
    agent, mode, _, *steps = run
    has_mode = row["mode"] == mode or (bool(steps) and row["mode"] is None)
    return row["agent"] == agent and has_mode and [row.get("steps")] == (steps or [None])


def _carries_on(plan: Mapping[str, Any], path: Path) -> bool:
    """Whether `plan` measures again all that the results at `path` hold. It may add agents, loads and seeds."""
    if not is_ours(path):
        return False
    old = read_json(path, FORMAT_VERSION)
    if old["kind"] != plan["kind"]:
        return False
    if old["kind"] == "bench":
        kept = all(any(_is_row_of(row, run) for run in plan["runs"]) for row in old["results"])
        before = {"score": "backlog"} | old  # the only one that 0.2.0 had
        return bool(kept and all(before[key] == plan[key] for key in ("tasks", "score", "asked")))
    old_slots, new = old.get("slots"), plan["asked"]
    # Version 1 need not say what was asked. There a length that may be the default is taken for it.
    lengths = [old_slots or row["slots"] for row in old["results"]]
    is_default = old_slots == DEFAULT_SLOTS or (old_slots is None and all(length % 100_000 == 0 for length in lengths))
    asked = old.get("asked", {"slots": None if is_default else lengths[0], "solver": new["solver"]})

    def is_planned(row: Mapping[str, Any], length: int) -> bool:
        return any(
            agent == row["agent"]
            and math.isclose(load or 1, row.get("load", 1), rel_tol=1e-6)
            and (slots == length or asked["slots"] == new["slots"])
            for agent, load, slots in plan["runs"]
        )

    return (
        Switch.from_dict(old["switch"]) == Switch.from_dict(plan["switch"])
        and (old["frame"], asked["solver"]) == (plan["frame"], new["solver"])
        and all((row.get("mode") == "sampled") == (row["agent"] in new.get("sampled", ())) for row in old["results"])
        and set(old["seeds"]) <= set(plan["seeds"])
        and (new.get("precision") or math.inf) <= (asked.get("precision") or math.inf)
        and all(map(is_planned, old["results"], lengths))
    )
