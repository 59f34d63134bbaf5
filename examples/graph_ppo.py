"""A graph network, trained by PPO on random switches and then scored on tasks that it has never seen.

    python examples/graph_ppo.py --out runs/graph_ppo

Copy this file and change it. It uses plain torch and qswitch's public names.
"""

import argparse
import itertools
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Bernoulli
from torch.utils.tensorboard import SummaryWriter

import qswitch_env
from baselines import make_scheduler
from qswitch_suite import bench

NUM_ENVS, ROLLOUT_STEPS, ROLLOUTS_AN_EPISODE = 256, 128, 4
POOL = 1000  # switches to train on
TWINS = 4  # copies that play the same switch on the same traffic
GAMMA, GAE_LAMBDA = 0.99, 0.95
LEARNING_RATE, EPOCHS, MINIBATCH_SIZE = 3e-3, 1, 1024
CLIP_RANGE, ENTROPY_COEF, LOGIT_COEF, VALUE_COEF, MAX_GRAD_NORM = 0.2, 0.1, 0.003, 0.2, 1.0


class GraphNetwork(nn.Module):
    """Passes messages between edges and their nodes. It returns a logit for each edge, and the state's value."""

    observation = "graph"  # these three tell qswitch how to call it
    has_memory = False
    returns = "logits"

    def __init__(self, width=32, rounds=2):
        super().__init__()
        self.embed_nodes, self.embed_edges = nn.Linear(7, width), nn.Linear(8, width)
        self.node_layers = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        self.edge_layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(rounds))
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.actor, self.critic = nn.Linear(width, 1), nn.Linear(width, 1)

    def forward(self, graph):
        is_real = graph["edge_mask"].float().unsqueeze(-1)
        members = incidence(graph)
        nodes = self.embed_nodes(node_features(graph)).relu()
        edges = self.embed_edges(edge_features(graph)).relu() * is_real
        for node_layer, edge_layer in zip(self.node_layers, self.edge_layers, strict=True):
            nodes = self.norm(nodes + node_layer(torch.cat([nodes, members.mT @ edges], -1)).relu())
            whole_switch = (edges.sum(1, keepdim=True) / is_real.sum(1, keepdim=True)).expand_as(edges)
            edges = (
                self.norm(edges + edge_layer(torch.cat([edges, members @ nodes, whole_switch], -1)).relu()) * is_real
            )
        return self.actor(edges).squeeze(-1), (self.critic(edges) * is_real).sum((1, 2))


def incidence(graph):
    """Batch × edges × nodes: 1 where the node is a member of the edge."""
    columns = graph["members"] + 1  # the padding, -1, goes to a column that is dropped
    return torch.zeros(*columns.shape[:2], 1 + graph["nodes"].shape[1]).scatter(2, columns, 1)[..., 1:].contiguous()


def node_features(graph):
    stored, generation, decoherence, buffer, cutoff, _, _ = graph["nodes"].unbind(-1)
    nearest_expiry = inverse(graph["lifetimes"]).amax(-1)
    features = stored > 0, stored.log1p(), stored * inverse(buffer), generation, decoherence, inverse(cutoff)
    return torch.stack([*features, nearest_expiry], -1)


def edge_features(graph):
    requests, servable, demand, swap_success = graph["edges"].unbind(-1)
    share = requests / (1 + requests.amax(1, keepdim=True))
    analysers = inverse(graph["switch"][:, :1]).expand_as(requests)
    features = requests / (requests + 1), requests / (requests + 10), share, servable, 3 * demand, swap_success
    return torch.stack([*features, requests > 0, analysers], -1)


def inverse(counts):
    return (counts > 0) / counts.clamp(min=1)


def as_tensors(graph):
    return {key: torch.as_tensor(part) for key, part in graph.items()}


def hard_switch(seed):
    """One on which waiting pays. On three random switches in four, there is little to learn beyond MaxWeight."""
    for attempt in itertools.count():
        switch = qswitch_env.random_switch(seed + (attempt << 40), nodes=(3, 4), edges=2 + seed % 2, load=0.95)
        runs = (qswitch_env.simulate(switch, make_scheduler(rule, switch), 20_000) for rule in ("maxweight", "price"))
        maxweight, price = (qswitch_env.summarize(run).observed_backlog for run in runs)
        if maxweight > 1.02 * price:
            return switch


def new_episode(envs, rng):
    """New switches. Some start with long queues, which a good policy would seldom meet by itself."""
    groups = NUM_ENVS // TWINS
    lengths = rng.choice([0, 3, 30], (groups, 1), p=[0.4, 0.4, 0.2])
    requests = rng.exponential(lengths, (groups, envs.single_action_space.n)).astype(int)
    seeds = rng.integers(2**32, size=groups)
    graph, _ = envs.reset(seed=seeds.repeat(TWINS).tolist(), options={"requests": requests.repeat(TWINS, axis=0)})
    return as_tensors(graph)


@torch.no_grad()
def collect(network, envs, graph):
    """One rollout from the observation `graph`, as a flat batch; and the observation after it."""
    steps = []
    for _ in range(ROLLOUT_STEPS):
        logits, value = network(graph)
        policy = Bernoulli(logits=logits, validate_args=False)
        action = policy.sample()
        log_prob = (policy.log_prob(action) * graph["edges"][..., 1]).sum(1)  # only servable edges have a choice
        next_graph, minus_backlog, _, _, _ = envs.step(action.numpy())
        # The fall in the backlog has the same best policy as the backlog itself, and stays small.
        reward = graph["edges"][..., 0].sum(1) + torch.as_tensor(minus_backlog).float()
        steps.append(graph | {"action": action, "log_prob": log_prob, "value": value, "reward": reward})
        graph = as_tensors(next_graph)
    rollout = {key: torch.stack([step[key] for step in steps]) for key in steps[0]}

    advantages, advantage, next_value = torch.zeros(ROLLOUT_STEPS, NUM_ENVS), 0, network(graph)[1]
    for t in reversed(range(ROLLOUT_STEPS)):
        td_error = rollout["reward"][t] + GAMMA * next_value - rollout["value"][t]
        advantages[t] = advantage = td_error + GAMMA * GAE_LAMBDA * advantage
        next_value = rollout["value"][t]
    rollout["return"] = advantages + rollout["value"]
    # What twins have in common is the luck of their traffic, so their mean is a good baseline.
    by_twin = advantages.view(ROLLOUT_STEPS, -1, TWINS)
    rollout["advantage"] = (by_twin - by_twin.mean(-1, keepdim=True)).view_as(advantages)
    return {key: part.flatten(0, 1) for key, part in rollout.items()}, graph


def update(network, optimizer, rollout, exploring):
    rollout["advantage"] /= rollout["advantage"].std()
    for _ in range(EPOCHS):
        for rows in torch.randperm(NUM_ENVS * ROLLOUT_STEPS).split(MINIBATCH_SIZE):
            batch = {key: part[rows] for key, part in rollout.items()}
            logits, value = network(batch)
            policy, servable = Bernoulli(logits=logits, validate_args=False), batch["edges"][..., 1]
            ratio = ((policy.log_prob(batch["action"]) * servable).sum(1) - batch["log_prob"]).exp()
            clipped_ratio = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
            policy_loss = -torch.min(ratio * batch["advantage"], clipped_ratio * batch["advantage"]).mean()
            value_loss = nn.functional.huber_loss(value, batch["return"])
            entropy = (policy.entropy() * servable).sum(1).mean()
            # "Always serve" is a local optimum. Unlike entropy, this penalty still pulls once waiting has become rare.
            logit_size = (logits.square() * servable).sum(1).mean()
            loss = (
                policy_loss + VALUE_COEF * value_loss + exploring * (LOGIT_COEF * logit_size - ENTROPY_COEF * entropy)
            )
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), MAX_GRAD_NORM)
            optimizer.step()


def train(steps, seed, log):
    torch.manual_seed(seed)
    rng, network = np.random.default_rng(seed), GraphNetwork()
    optimizer = torch.optim.Adam(network.parameters(), LEARNING_RATE)
    envs = gym.make_vec(
        "QuantumSwitch-Random-v0", NUM_ENVS, draw=hard_switch, pool=POOL, max_nodes=4, max_edges=3, max_episode_steps=-1
    )
    rollouts = max(steps // (NUM_ENVS * ROLLOUT_STEPS), 1)
    for done in range(rollouts):
        if done % ROLLOUTS_AN_EPISODE == 0:
            graph = new_episode(envs, rng)
        rollout, graph = collect(network, envs, graph)
        remaining = 1 - done / rollouts
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * remaining
        update(network, optimizer, rollout, exploring=remaining)
        if (done + 1) % ROLLOUTS_AN_EPISODE == 0:
            played, backlog = (done + 1) * NUM_ENVS * ROLLOUT_STEPS, rollout["edges"][..., 0].sum(1).median()
            log.add_scalar("train/median_backlog", backlog, played)
            print(f"step {played:,}: median backlog {backlog:.0f}", flush=True)
    return network


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=60_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tasks", nargs="+", default=["exact-v0"])
    parser.add_argument("--out", type=Path, default=Path("runs/graph_ppo"))
    args = parser.parse_args()
    torch.set_num_threads(1)  # more gain little on so small a network

    with SummaryWriter(args.out / "training") as log:
        network = train(args.steps, args.seed, log)
    torch.save(network.state_dict(), args.out / "weights.pt")

    agents, command = {"graph_ppo": network, "maxweight": "maxweight"}, shlex.join(["python", *sys.argv])
    for tasks in args.tasks:
        for row in bench(agents, tasks, out=args.out / tasks, command=command)["results"]:
            print(f"{tasks}: {row['agent']} scores {row['score']:.3f}, and {row['worst']['score']:.2f} at worst")


if __name__ == "__main__":
    main()
