#!/usr/bin/env bash
# Train briefly with RL Zoo, and score its folder. The normalisation and the frame stack come from that folder.
set -euo pipefail

python -m rl_zoo3.train --algo ppo --env QuantumSwitch-v0 --gym-packages qswitch_env --seed 0 --eval-freq -1 \
    --conf-file "$(dirname "$0")/zoo.yml" --log-folder zoo
qswitch compare --agents maxweight,zoo/ppo/QuantumSwitch-v0_1 --allow-pickle --mode both --slots 100000 "$@"
