"""A policy gets its owner's result, or a refusal or a warning that says what to declare."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from qswitch_env import InputWarning, QSwitchError, Switch, as_scheduler, simulate, summarize

PATH = Switch([("a", "b"), ("b", "c")], generation=0.9, decoherence=0.01, buffer=3, demand=0.2)
SLOTS = 2000  # the fewest that are asked in batches
pytestmark = pytest.mark.filterwarnings("error::qswitch_env.InputWarning", "ignore::DeprecationWarning")


def make(switch=PATH, **arguments):
    return gym.make("QuantumSwitch-v0", switch=switch, max_episode_steps=10**6, **arguments)


def owners_backlog(act, env=None, slots=SLOTS):
    env, total = env or make(), 0
    observation, _ = env.reset(seed=0)
    for _ in range(slots - 1):
        observation, reward, *_ = env.step(act(observation))
        total -= reward
    return total


def our_backlog(policy, switch=PATH, slots=SLOTS, **declared):
    return simulate(switch, as_scheduler(policy, switch, **declared), slots, warmup=0).backlog.sum()


def in_turn(parity):
    return torch.stack([torch.zeros(len(parity)), 1 - parity, parity], 1)


class Alternating(torch.nn.Module):
    def forward(self, obs, state=None):
        state = torch.zeros(len(obs)) if state is None else 1 - state
        return in_turn(state), state


class WithValue(torch.nn.Module):
    def forward(self, obs, hidden=None):
        logits, hidden = Alternating()(obs, hidden)
        return logits, obs.sum(dim=1), hidden


def alternating(observation, state=0):
    return 1 + state, 1 - state


def test_a_recurrent_state_is_handed_back():
    turns = iter(np.arange(SLOTS) % 2)
    owners = owners_backlog(lambda _: 1 + next(turns))
    assert our_backlog(Alternating()) == our_backlog(alternating) == our_backlog(WithValue(), has_memory=True) == owners
    with pytest.raises(QSwitchError, match="returns 3 values; declare has_memory=True"):
        our_backlog(WithValue())


def test_a_recurrent_model_that_drifts_after_its_episodes_length_is_unstable():
    switch = Switch([("a", "b")], generation=0.9, decoherence=0.01, buffer=2, demand=0.3)
    model = RecurrentPPO("MlpLstmPolicy", make(switch), policy_kwargs={"lstm_hidden_size": 1, "net_arch": []}, seed=0)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.zero_()
        model.policy.lstm_actor.bias_ih_l0[:] = torch.tensor([20, 20, 1 / 500, 20])  # the cell gains 1/500 a slot
        model.policy.action_net.weight[0], model.policy.action_net.bias[1] = 1, 0.76  # it idles once that passes 1
    assert summarize(simulate(switch, model, SLOTS)).stable is False


class Smoothing(torch.nn.Module):
    mean = None

    def reset(self, dones=None):
        self.mean = None

    def forward(self, obs):
        self.mean = obs[:, 3:] if self.mean is None else 0.99 * self.mean + 0.01 * obs[:, 3:]
        return torch.cat([torch.full((len(obs), 1), -1.0), self.mean], 1)


@pytest.mark.parametrize("wrap", [lambda net: net, torch.nn.DataParallel])
def test_reset_is_called_before_each_run(wrap):
    net = Smoothing()
    owners = owners_backlog(lambda observation: int(net(torch.tensor(observation[None])).argmax()))
    assert [our_backlog(wrap(net)) for _ in range(2)] == [owners, owners]


def test_each_row_of_predict_has_its_own_memory():
    scheduler, rows = as_scheduler(Smoothing(), PATH), np.array([[1, 1, 1, 90, 1], [1, 1, 1, 1, 2]])
    assert [scheduler.predict(rows)[0].tolist() for _ in range(2)] == [[1, 2], [1, 2]]


class Reinitialising(torch.nn.Linear):
    def reset(self):
        self.reset_parameters()


def test_a_reset_that_draws_new_weights_is_not_called():
    net = Reinitialising(5, 3)
    weights = net.weight.clone()
    with pytest.warns(InputWarning, match="changes its weights"):
        our_backlog(net, slots=20)
    assert torch.equal(weights, net.weight)


class Ranking(torch.nn.Module):
    has_memory = False

    def __init__(self):
        super().__init__()
        self.ranks = torch.nn.Parameter(torch.tensor([0.0, 3, 2]))

    def forward(self, obs, action_masks: torch.Tensor | None = None):
        logits = self.ranks.expand(obs.shape[0], 3)
        return logits if action_masks is None else logits.masked_fill(~action_masks, -1e9)


@pytest.mark.parametrize(
    "wrap",
    [
        torch.nn.DataParallel,
        partial(torch.compile, backend="eager"),
        lambda net: torch.nn.DataParallel(torch.jit.script(net)),
        lambda net: torch.jit.trace(net, (torch.zeros(2, 5), torch.ones(2, 3, dtype=torch.bool))),
    ],
    ids=["parallel", "compiled", "scripted", "traced"],
)
def test_the_mask_reaches_a_wrapped_module(wrap):
    env = make()
    owners = owners_backlog(lambda _: np.argmax(np.array([1, 3, 2]) * env.unwrapped.action_masks()), env)
    assert our_backlog(wrap(Ranking()), has_memory=False) == owners


class Saving(torch.nn.Module):
    """By edge, on `bottleneck`: b saves its last entanglement for c."""

    has_memory = False

    def __init__(self, last_layer):
        super().__init__()
        self.last_layer = last_layer

    def forward(self, obs):
        wanted = [obs[:, 1] - 1.5 - 9 * obs[:, 2] * obs[:, 4].clamp(max=1), obs[:, 2] - 0.5]
        return self.last_layer(4 * torch.stack(wanted, 1))


@pytest.mark.parametrize("mode", ["deterministic", "sampled"])
def test_probabilities_are_declared_or_refused(mode):
    backlog = partial(our_backlog, switch="bottleneck", mode=mode)
    squashed = Saving(torch.nn.Sigmoid())
    with pytest.raises(QSwitchError, match='declare returns="probabilities" or returns="logits"'):
        backlog(squashed)
    of_logits = backlog(Saving(torch.nn.Identity()))
    assert backlog(squashed, returns="probabilities") == of_logits != backlog(squashed, returns="logits")
    squashed.returns = "probabilities"
    assert backlog(squashed) == of_logits
    with pytest.raises(QSwitchError, match="outside 0 to 1"):
        backlog(Saving(torch.nn.Identity()), returns="probabilities")


def test_a_softmax_matters_only_when_it_is_sampled():
    torch.manual_seed(0)
    logits = torch.nn.Linear(5, 3)
    softmax = torch.nn.Sequential(logits, torch.nn.Softmax(dim=1))
    backlog = partial(our_backlog, slots=200)
    assert backlog(softmax) == backlog(logits)
    assert backlog(softmax, mode="sampled", returns="probabilities") == backlog(logits, mode="sampled")
    with pytest.raises(QSwitchError, match="as probabilities do"):
        backlog(softmax, mode="sampled")


def test_logits_that_only_start_between_0_and_1_are_not_refused():
    assert our_backlog(Saving(lambda logits: logits.clamp(min=0.2)), "bottleneck", slots=200) > 0


def longer_queue(observation):
    return 1 + int(observation[4] > observation[3])


def test_a_wrappers_own_mask_is_the_one_that_the_policy_gets():
    env = ActionMasker(make(), lambda inner: inner.unwrapped.action_masks() & [True, False, True])
    owners = owners_backlog(lambda _: np.argmax(np.array([1, 3, 2]) * env.action_masks()), env)
    assert our_backlog(Ranking(), env=env) == owners != our_backlog(Ranking())


@pytest.mark.parametrize("vector", [gym.vector.AsyncVectorEnv, partial(SubprocVecEnv, start_method="fork")])
def test_wrappers_in_other_processes_are_refused_or_known_to_be_harmless(vector):
    envs = vector([lambda: gym.wrappers.NormalizeObservation(make())])
    with pytest.raises(QSwitchError, match="NormalizeObservation changes observations inside the workers"):
        as_scheduler(longer_queue, PATH, env=envs)
    envs.close()
    with pytest.warns(InputWarning, match="closed or busy"):
        as_scheduler(longer_queue, PATH, env=envs)
    envs = vector([lambda: gym.wrappers.ClipReward(make(observation="bounded"), -1, 0)])
    shown = []
    as_scheduler(lambda obs: shown.append(obs) or 0, PATH, env=envs).schedule([3, 0, 0], [10, 0])
    envs.close()
    assert shown[0].tolist() == [1, 0, 0, 0.5, 0]


def test_the_form_of_observation_can_be_declared():
    def act(observation):
        return int(observation[3] == 0.5)

    act.observation = "bounded"
    assert list(as_scheduler(act, PATH).schedule([1, 1, 1], [10, 0])) == [0]
    with pytest.raises(QSwitchError, match="its env has 'counts'"):
        as_scheduler(act, PATH, env=make())


def clipped_model():
    space = gym.spaces.Box(0, 20, (5,))
    model = PPO("MlpPolicy", gym.wrappers.TransformObservation(make(), partial(np.minimum, 20), space), seed=0)
    model.env = None
    return model


@pytest.mark.parametrize(
    ("build", "note"),
    [
        (lambda: as_scheduler(lambda obs, valid_actions=None: 0, PATH), "call it action_masks"),
        (lambda: as_scheduler(lambda obs, h0=None: 0, PATH), "call it state"),
        (lambda: as_scheduler(lambda obs, action_masks: [1, 1], PATH).schedule([1] * 3, [1, 1]), "actions='edges'"),
        (lambda: as_scheduler(longer_queue, PATH, env=make("bottleneck").unwrapped), None),
        (lambda: as_scheduler(longer_queue, "triangle", env=make("complete:3", buffer=2)), None),
        (lambda: as_scheduler(clipped_model(), PATH), "observations end at 20"),
        (lambda: as_scheduler(PPO("MlpPolicy", make()).policy, PATH), "give the model itself"),
        (lambda: as_scheduler(longer_queue, PATH, env=make("star:2")), "other edges"),
    ],
)
def test_a_sign_of_doubt_is_warned_of(build, note):
    with pytest.warns(InputWarning, match=note) if note else warnings.catch_warnings(action="error"):
        build()


@pytest.mark.parametrize(
    ("source", "declared", "message"),
    [
        (lambda obs, h, c: 0, {}, r"\(obs, h, c\) has the wrong signature"),
        (longer_queue, {"returns": "logits"}, "only a torch module"),
        (Ranking(), {"returns": "logit"}, "did you mean 'logits'"),
        (Ranking(), {"has_memory": "no"}, "True or False"),
        (lambda switch, entanglements, requests: [], {"has_memory": True}, "has_memory is for policies"),
    ],
)
def test_what_cannot_be_meant_is_refused(source, declared, message):
    with pytest.raises(QSwitchError, match=message) as refused:
        as_scheduler(source, PATH, **declared)
    assert ("play(make_env, num_envs)" in str(refused.value)) == ("is for policies" not in message)


def test_a_method_sees_the_observation_of_its_object():
    class Policy:
        observation_space = make(observation="bounded").observation_space

        def compute_action(self, obs):
            return longer_queue(obs) * (obs[3:].max() > 0.2)

    owners = owners_backlog(Policy().compute_action, make(observation="bounded"))
    assert our_backlog(Policy().compute_action) == owners != owners_backlog(Policy().compute_action)


def test_a_model_of_a_flattened_graph_is_refused_only_without_its_statistics():
    flat = gym.wrappers.FlattenObservation(make(observation="graph"))
    bare, normalised = (
        PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
        for env in (flat, VecNormalize(DummyVecEnv([lambda: flat])))
    )
    assert our_backlog(bare, slots=100) == owners_backlog(
        lambda seen: bare.predict(seen, deterministic=True)[0], flat, 100
    )
    with pytest.raises(QSwitchError, match="statistics are missing"):
        as_scheduler(normalised, PATH, env=flat)


def test_a_class_with_settings_of_its_own_does_not_get_the_switch_for_one():
    class Patient:
        def __init__(self, threshold=2):
            self.threshold = threshold

        def reset(self):
            self.threshold = int(self.threshold)

        def schedule(self, entanglements, requests):
            return [0] if requests[0] > self.threshold else []

    assert simulate(PATH, Patient, 200).queues[-1, 0] in (2, 3, 4)
