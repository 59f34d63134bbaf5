"""Draw a pool of switches on all cores, and train `generalist` on one. With --ship it replaces the package's."""

import argparse
import logging

from joblib import Parallel, delayed
from pages import ROOT

from agents.shipped.loading import generalist_folder, read_generalist
from agents.training.generalist import train_generalist
from agents.training.pool import pool_switch

VALIDATION = range(20_000, 20_060)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=5400)
    parser.add_argument("--fine-tuning", type=int, default=1900, help="further updates, from the best of those")
    parser.add_argument("--pool", type=int, default=1000)
    parser.add_argument("--ship", action="store_true")
    given = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    switches, others = (Parallel(-1)(map(delayed(pool_switch), each)) for each in (range(given.pool), VALIDATION))
    options = f"--updates {given.updates} --fine-tuning {given.fine_tuning} --pool {given.pool}"
    command = f"python benchmarks/generalist.py {options}"
    first, last = (ROOT / "runs" / "generalist" / name for name in ("first", "last"))
    train_generalist(first, switches, others, given.updates, command=command)
    last = generalist_folder() if given.ship else last
    train_generalist(last, switches, others, given.fine_tuning, 1, command, start=read_generalist(first)[0])
