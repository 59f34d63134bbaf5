"""Draw a pool of switches on all cores, and train `generalist` on one. With --ship it replaces the package's."""

import argparse
import logging

from joblib import Parallel, delayed
from pages import ROOT

from agents.shipped.loading import generalist_folder
from agents.training.generalist import train_generalist
from agents.training.pool import pool_switch

VALIDATION = range(20_000, 20_060)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=5400)
    parser.add_argument("--pool", type=int, default=1000)
    parser.add_argument("--ship", action="store_true")
    given = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    switches, others = (Parallel(-1)(map(delayed(pool_switch), each)) for each in (range(given.pool), VALIDATION))
    folder = generalist_folder() if given.ship else ROOT / "runs" / "generalist"
    command = f"python benchmarks/generalist.py --updates {given.updates} --pool {given.pool}"
    train_generalist(folder, switches, others, given.updates, command=command)
