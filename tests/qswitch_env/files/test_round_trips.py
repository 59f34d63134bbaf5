"""Random switches, written by other libraries in their usual forms. Each is read as it was meant, or refused."""

import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_writers import DOUBTFUL, NAMES, WRITERS, demands_for

from qswitch_env import QSwitchError, load_switch

HARDWARE = {"generation": 0.3, "decoherence": 0.03, "buffer": 3}


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), naming=st.sampled_from(list(NAMES)))
def test_a_written_switch_comes_back_or_is_refused(tmp_path_factory, form, seed, naming):
    demands = demands_for(form, seed, naming)
    path = tmp_path_factory.getbasetemp() / (form if "." in form else "written.txt")
    WRITERS[form](demands, path)
    for override in ({}, {"demand": 0.01}):
        try:
            with warnings.catch_warnings(action="ignore"):
                switch = load_switch(path, **HARDWARE, **override)
        except QSwitchError:
            assert form in DOUBTFUL, path.read_text()
            continue
        meant = {frozenset(map(str, edge)): override.get("demand", value) for edge, value in demands.items()}
        found = dict(zip(map(frozenset, switch.edges), switch.demand, strict=True))
        assert (found, set(switch.nodes)) == (pytest.approx(meant), set().union(*meant)), path.read_text()
