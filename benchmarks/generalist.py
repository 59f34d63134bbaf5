"""Train `generalist` on one core. With --ship it replaces the package's."""

import argparse
import logging

from pages import ROOT

from agents.shipped.loading import GENERALIST
from agents.training.generalist import train_generalist

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=3000)
    parser.add_argument("--pool", type=int, default=400)
    parser.add_argument("--ship", action="store_true")
    given = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    command = f"python benchmarks/generalist.py --updates {given.updates} --pool {given.pool}"
    train_generalist(
        GENERALIST if given.ship else ROOT / "runs" / "generalist", given.updates, given.pool, command=command
    )
