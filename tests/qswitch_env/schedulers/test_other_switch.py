"""An agent that was built for another switch follows the one that is played, or a warning says which it believes."""

import pytest

from agents import load_generalist
from baselines import make_scheduler
from qswitch_env import InputWarning, Scheduler, as_scheduler, load_switch, simulate
from qswitch_suite import compare

TOLD = load_switch("bottleneck")
OTHER_HARDWARE = TOLD.replace(generation=TOLD.generation[::-1])
pytestmark = pytest.mark.filterwarnings("error::qswitch_env.InputWarning")


class Paced(Scheduler):
    def schedule(self, entanglements, requests):
        return [0] if self.rng.random() < 1.3 * self.switch.demand[0] else []


class KeepsItsSwitch:
    def __init__(self, switch):
        self.model = switch

    def schedule(self, entanglements, requests):
        return [0]


class KeepsARate:
    def __init__(self, switch):
        self.rate = switch.demand[0]

    def schedule(self, entanglements, requests):
        return [0]


@pytest.mark.parametrize(
    "build", [Paced, KeepsItsSwitch, KeepsARate, load_generalist, lambda switch: make_scheduler("stationary", switch)]
)
def test_an_object_that_may_have_read_the_demand_says_so_at_another_load(build):
    compare(TOLD, [build(TOLD)], slots=20)
    with pytest.warns(InputWarning, match="believes the switch that it was built for, bottleneck.*another demand"):
        compare(TOLD, [build(TOLD)], loads=[0.3], slots=20)


def test_classes_names_and_rules_that_never_read_the_demand_need_no_warning():
    agents = {"class": Paced, "ppo": "ppo", "price": make_scheduler("price", TOLD)}
    assert len(compare(TOLD, agents, loads=[0.3], slots=20)["results"]) == 3


def test_other_hardware_is_named():
    with pytest.warns(InputWarning, match="believes the switch that it was built for.*another generation;"):
        simulate(OTHER_HARDWARE.scaled(0.5), make_scheduler("price", TOLD), 20)


def by_graph(observation):
    return observation["edges"][:, 2] > 0.9 * TOLD.demand


def by_switch(switch, entanglements, requests):
    return [0] if switch.demand[0] > 0.9 * TOLD.demand[0] else []


@pytest.mark.parametrize(("source", "declared"), [(by_graph, {"observation": "graph"}), (by_switch, {})])
def test_a_policy_or_a_function_is_shown_the_switch_that_it_plays(source, declared):
    scheduler = as_scheduler(source, TOLD, **declared)
    served = [simulate(switch, scheduler, 200).served.any() for switch in (TOLD, TOLD.scaled(0.5), TOLD)]
    assert served == [True, False, True]
    with pytest.warns(InputWarning, match="another generation, and is shown the one that is played"):
        simulate(OTHER_HARDWARE, scheduler, 20)
