"""Programs keep working: today's names, keys and values against what each release recorded of its own.

A release's folder was written by that release: 0.1.0 is 4b3bc09, 0.2.0 is 179a3c7, 0.3.0 is 1fd9731, and 0.4.0 is
fe9fb90. Never record one again.
"""

import json
from pathlib import Path

import learner_surface
import pool_surface
import pytest
import surface
import wider_surface

from qswitch_env import SCENARIOS

RECORDS = {
    path.parent.name: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*/record.json"))
}
# Left out, it is still a million slots on every switch whose rates are not tiny.
NEW_DEFAULTS = {"0.1.0": {("qswitch_suite.compare", "slots"): "None"}}
# By the part of a record, the function that gives today's value for each of its cases.
FROZEN_VALUES = {
    "scenarios": lambda name: surface.digest_of(SCENARIOS[name]),
    "tasks": wider_surface.tasks,
    "judges": learner_surface.judges,
}
OWN_VALUES = {
    "0.1.0": {"trajectories": surface.trajectory, "backlogs": surface.backlog},
    "0.2.0": {
        "random_switches": wider_surface.random_switches,
        "random_episodes": wider_surface.random_episodes,
        "trajectories": wider_surface.trajectory,
        "outcomes": wider_surface.outcome,
    },
    "0.3.0": {
        "random_switches": learner_surface.random_switches,
        "trajectories": learner_surface.trajectory,
        "backlogs": learner_surface.backlog,
        "policies": learner_surface.policy_backlog,
    },
    "0.4.0": {
        "random_switches": pool_surface.random_switches,
        "trajectories": pool_surface.trajectory,
        "backlogs": pool_surface.backlog,
        "plays": pool_surface.play_backlog,
    },
}
MEANS = ("backlogs", "outcomes", "policies", "plays")  # the other parts hold digests
# Rounding decides between mdp's equally good matchings on this symmetric switch. In release 0.4.0 too, machine code
# without AVX2 and fused multiply-add gives 8.3042 for the recorded 8.2416.
TOLERANCES = {"mdp pentagon": 0.02}
CASES = [
    (release, part, case)
    for release, record in RECORDS.items()
    for part in record
    if part not in ("names", "fields", "flags", "keys")
    for case in record[part]
]


def test_every_release_has_its_record():
    assert list(RECORDS) == list(OWN_VALUES)


@pytest.mark.parametrize("release", RECORDS)
def test_public_names_take_their_arguments(release):
    surface.check_arguments(RECORDS[release]["names"], NEW_DEFAULTS.get(release, {}))


@pytest.mark.parametrize("release", RECORDS)
def test_flags_fields_and_attributes_stay(release):
    now = surface.flags() | surface.result_fields() | learner_surface.attributes()
    released = RECORDS[release]["flags"] | RECORDS[release]["fields"]
    assert [(name, key) for name, keys in released.items() for key in keys if key not in now[name]] == []


@pytest.mark.parametrize(("release", "line"), [(name, line) for name in RECORDS for line in RECORDS[name]["keys"]])
def test_json_keys_stay(in_tmp, release, line):
    assert set(RECORDS[release]["keys"][line]) <= surface.key_paths(surface.run(line))


@pytest.mark.parametrize(("release", "part", "case"), CASES)
def test_a_name_a_seed_or_an_agent_keeps_its_values(release, part, case):
    recorded, now = RECORDS[release][part][case], (FROZEN_VALUES | OWN_VALUES[release])[part](case)
    assert now == (pytest.approx(recorded, rel=TOLERANCES.get(case, 1e-12)) if part in MEANS else recorded)
