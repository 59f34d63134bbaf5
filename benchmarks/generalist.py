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

from agents.shipped.checkpoints import save_arrays
from agents.shipped.loading import generalist_folder
from agents.training.generalist import HeldOut, train_generalist
from agents.training.larger_switches import larger_switch
from agents.training.solved_switches import KINDS, solved_switch
from qswitch_env.common.storage import write_atomically

FOLDER = ROOT / "runs" / "generalist"
HELD_OUT = 40  # the first of each kind of solved switch are for validation
SOLVED = {None: 640, "fibre": 480, "pool": 1600}
LARGER, STEPS = 60, 24_000


def kept(draw: Callable[[int], Any], number: int) -> Any:
    path = FOLDER / draw.__name__ / f"{number}.pkl"
    if not path.exists():
        write_atomically(path, pickle.dumps(draw(number)))
    return pickle.loads(path.read_bytes())


def drawn(draw: Callable[[int], Any], numbers: Iterable[int]) -> list[Any]:
    return Parallel(-1)(delayed(kept)(draw, number) for number in numbers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--ship", action="store_true")
    given = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("qswitch").setLevel(logging.INFO)
    numbers = [len(KINDS) * i + KINDS.index(kind) for kind, count in SOLVED.items() for i in range(HELD_OUT, count)]
    held_out = HeldOut(drawn(solved_switch, range(len(KINDS) * HELD_OUT)), drawn(larger_switch, range(LARGER)))
    command = f"python benchmarks/generalist.py --steps {given.steps}"
    trained = train_generalist(FOLDER / "model", drawn(solved_switch, numbers), held_out, given.steps, command=command)
    if given.ship:
        save_arrays(trained.best, trained.facts, generalist_folder(), latest={})


if __name__ == "__main__":
    main()
