"""Train briefly with TorchRL's PPO, and save the network. Then:

qswitch compare --agents maxweight,torchrl.pt --allow-pickle --mode both
"""

import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymEnv
from torchrl.modules import ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import qswitch_env  # noqa: F401 (registers the ids)

UPDATES, SLOTS = 20, 500  # enough to see it learn; try 300 updates


def network(outputs: int) -> torch.nn.Module:
    return torch.nn.Sequential(torch.nn.Linear(6, 64), torch.nn.Tanh(), torch.nn.Linear(64, outputs))


torch.manual_seed(0)
env = GymEnv("QuantumSwitch-v0", reward="throughput", categorical_action_encoding=True, max_episode_steps=50)
env.set_seed(0)
logits = network(4)
actor = ProbabilisticActor(
    TensorDictModule(logits, ["observation"], ["logits"]),
    in_keys=["logits"],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = ValueOperator(network(1), in_keys=["observation"])
advantage, loss = GAE(gamma=0.7, lmbda=0.5, value_network=critic), ClipPPOLoss(actor, critic)
optimiser = torch.optim.Adam(loss.parameters(), 3e-3)

for update in range(UPDATES):
    with torch.no_grad():
        rollout = advantage(env.rollout(SLOTS, actor, break_when_any_done=False))
    for _ in range(10):
        terms = loss(rollout)
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
        optimiser.step()
    print(f"update {update}: throughput {rollout['next', 'reward'].mean():.3f}")

torch.save(logits, "torchrl.pt")
