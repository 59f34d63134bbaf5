"""Draw and solve random switches on all cores, and train a `generalist` on one. It goes on from runs/generalist.

With --ship the network replaces the package's newest.
"""

import argparse
import logging
import pickle
from collections.abc import Callable, Iterable
from typing import Any

from joblib import Parallel, delayed
from pages import ROOT

from agents.shipped.checkpoints import AGENT_FILE, FORMAT_VERSION, best_and_latest, read_arrays, save_arrays
from agents.shipped.loading import generalist_folder
from agents.training.generalist import Switches, train_generalist
from agents.training.played_switches import played_switch
from agents.training.solved_switches import KINDS, solved_switch
from qswitch_env.common.storage import read_json, write_atomically

FOLDER = ROOT / "runs" / "generalist"
HELD_OUT = 40  # the first of each kind of solved switch, and the first played ones, are for validation
SOLVED = {None: 800, "fibre": 600, "pool": 2000}
PLAYED, UPDATES = 500, 2500


def kept(draw: Callable[[int], Any], number: int) -> Any:
    path = FOLDER / draw.__name__ / f"{number}.pkl"
    if not path.exists():
        write_atomically(path, pickle.dumps(draw(number)))
    return pickle.loads(path.read_bytes())


def drawn(solved: Iterable[int], played: Iterable[int]) -> Switches:
    wanted = (solved_switch, solved), (played_switch, played)
    return Switches(*(Parallel(-1)(delayed(kept)(draw, number) for number in numbers) for draw, numbers in wanted))


def ship() -> None:
    document = read_json(FOLDER / "model" / AGENT_FILE, FORMAT_VERSION, ("weights", "sha256"))
    best, _ = best_and_latest(read_arrays(FOLDER / "model", document, None))
    facts = {key: value for key, value in document.items() if key not in ("format_version", "weights", "sha256")}
    save_arrays(best, facts, generalist_folder(), latest={})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=UPDATES)
    parser.add_argument("--ship", action="store_true")
    given = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("qswitch").setLevel(logging.INFO)
    numbers = [len(KINDS) * i + KINDS.index(kind) for kind, count in SOLVED.items() for i in range(HELD_OUT, count)]
    switches, others = drawn(numbers, range(HELD_OUT, PLAYED)), drawn(range(len(KINDS) * HELD_OUT), range(HELD_OUT))
    command = f"python benchmarks/generalist.py --updates {given.updates}"
    train_generalist(FOLDER / "model", switches, others, given.updates, command=command)
    if given.ship:
        ship()


if __name__ == "__main__":
    main()
