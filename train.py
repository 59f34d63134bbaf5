"""Train PPO and compare it with the baselines: the same as `qswitch train`."""

import sys

from qswitch_suite.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
