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
POOL, MAX_NODES, MAX_EDGES = 1000, 5, 3  # the switches to train on, and their size
LARGEST_SHARE, NEVER = 3, -1e4  # of a pool of memories; and the logit of a memory that would stay empty
TWINS = 4  # copies that play the same switch on the same traffic
GAMMA, GAE_LAMBDA = 0.99, 0.95
LEARNING_RATE, EPOCHS, MINIBATCH_SIZE = 3e-3, 1, 1024
CLIP_RANGE, ENTROPY_COEF, LOGIT_COEF, VALUE_COEF, MAX_GRAD_NORM = 0.2, 0.1, 0.003, 0.2, 1.0


class GraphNetwork(nn.Module):
    """Passes messages between edges and their nodes. It scores each edge, each memory, and the state."""

    observation = "graph"  # these three tell qswitch how to call it
    has_memory = False
    returns = "logits"

    def __init__(self, width=32, rounds=2):
        super().__init__()
        self.embed_nodes, self.embed_edges = nn.Linear(9, width), nn.Linear(8, width)
        self.node_layers = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        self.edge_layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(rounds))
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.actor, self.critic = nn.Linear(width, 1), nn.Linear(width, 1)
        self.sharer = nn.Linear(width, LARGEST_SHARE)

    def forward(self, graph):
        """For scoring: the edges' logits; or with a pool of memories the likeliest action, which has shares."""
        edge_logits, memory_logits, _ = self.outputs(graph)
        if not memories(graph).any():
            return edge_logits
        return torch.cat([edge_logits > 0, shares(graph, memory_logits.argsort(descending=True))], 1)

    def outputs(self, graph):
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
        memory_logits = self.sharer(nodes + members.mT @ edges).flatten(1).masked_fill(~could_fill(graph), NEVER)
        return self.actor(edges).squeeze(-1), memory_logits, (self.critic(edges) * is_real).sum((1, 2))


def memories(graph):
    """Batch × 1: the size of the pool, or 0 without one."""
    return graph["switch"][:, 4:].sum(1, keepdim=True)


def could_fill(graph):
    """For each node's first memory, its second, and so on: whether it could hold an entanglement in the next slot."""
    stored, buffer = graph["nodes"][..., :1], graph["nodes"][..., 3:4]
    return (torch.arange(LARGEST_SHARE) < torch.minimum(stored + 1, buffer)).flatten(1)


def is_given(graph, ranking):
    """By place in a ranking of those memories. The pool goes to the first."""
    return (torch.arange(ranking.shape[1]) < memories(graph)) & could_fill(graph).gather(1, ranking)


def shares(graph, ranking):
    by_memory = torch.zeros_like(ranking).scatter(1, ranking, is_given(graph, ranking).long())
    return by_memory.unflatten(1, (-1, LARGEST_SHARE)).sum(2)


def log_prob(graph, edge_logits, memory_logits, attempts, ranking):
    """Only servable edges have a choice. Memories are drawn one after another, each from those that are left."""
    of_edges = Bernoulli(logits=edge_logits, validate_args=False).log_prob(attempts) * graph["edges"][..., 1]
    ranked = memory_logits.gather(1, ranking)
    of_memories = (ranked - ranked.flip(1).logcumsumexp(1).flip(1)) * is_given(graph, ranking)
    return of_edges.sum(1) + of_memories.sum(1)


def incidence(graph):
    """Batch × edges × nodes: 1 where the node is a member of the edge."""
    columns = graph["members"] + 1  # the padding, -1, goes to a column that is dropped
    return torch.zeros(*columns.shape[:2], 1 + graph["nodes"].shape[1]).scatter(2, columns, 1)[..., 1:].contiguous()


def node_features(graph):
    stored, generation, decoherence, buffer, cutoff, _, _ = graph["nodes"].unbind(-1)
    nearest_expiry = inverse(graph["lifetimes"]).amax(-1)
    features = stored > 0, stored.log1p(), stored * inverse(buffer), generation, decoherence, inverse(cutoff)
    one_memory = inverse(memories(graph)).expand_as(stored)
    return torch.stack([*features, nearest_expiry, 2 * one_memory, stored.sum(1, keepdim=True) * one_memory], -1)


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
    """One with a pool, or one on which waiting pays. On most others, there is little to learn beyond MaxWeight."""
    if seed % 4 < 2:
        return qswitch_env.random_switch(seed, "pool", nodes=(4, 5), edges=3, load=0.9)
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
    requests = rng.exponential(lengths, (groups, MAX_EDGES)).astype(int)
    seeds = rng.integers(2**32, size=groups)
    graph, _ = envs.reset(seed=seeds.repeat(TWINS).tolist(), options={"requests": requests.repeat(TWINS, axis=0)})
    return as_tensors(graph)


@torch.no_grad()
def collect(network, envs, graph):
    """One rollout from the observation `graph`, as a flat batch; and the observation after it."""
    steps = []
    for _ in range(ROLLOUT_STEPS):
        edge_logits, memory_logits, value = network.outputs(graph)
        attempts = torch.bernoulli(edge_logits.sigmoid())
        gumbel_noise = -torch.empty_like(memory_logits).exponential_().log()
        ranking = (memory_logits + gumbel_noise).argsort(descending=True)
        choice = {"attempts": attempts, "ranking": ranking}
        choice["log_prob"] = log_prob(graph, edge_logits, memory_logits, attempts, ranking)
        action = torch.cat([attempts.long(), shares(graph, ranking)], 1)
        next_graph, minus_backlog, _, _, _ = envs.step(action.numpy())
        # The fall in the backlog has the same best policy as the backlog itself, and stays small.
        reward = graph["edges"][..., 0].sum(1) + torch.as_tensor(minus_backlog).float()
        steps.append(graph | choice | {"value": value, "reward": reward})
        graph = as_tensors(next_graph)
    rollout = {key: torch.stack([step[key] for step in steps]) for key in steps[0]}

    advantages, advantage, next_value = torch.zeros(ROLLOUT_STEPS, NUM_ENVS), 0, network.outputs(graph)[2]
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
            edge_logits, memory_logits, value = network.outputs(batch)
            new_log_prob = log_prob(batch, edge_logits, memory_logits, batch["attempts"], batch["ranking"])
            ratio = (new_log_prob - batch["log_prob"]).exp()
            clipped_ratio = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
            policy_loss = -torch.min(ratio * batch["advantage"], clipped_ratio * batch["advantage"]).mean()
            value_loss = nn.functional.huber_loss(value, batch["return"])
            servable, offered = batch["edges"][..., 1], could_fill(batch) & (memories(batch) > 0)
            entropy = (Bernoulli(logits=edge_logits, validate_args=False).entropy() * servable).sum(1).mean()
            # "Always serve" is a local optimum. Unlike entropy, this penalty still pulls once waiting has become rare.
            logit_size = (edge_logits.square() * servable).sum(1).mean() + (memory_logits * offered).square().mean()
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
        "QuantumSwitch-Random-v0",
        NUM_ENVS,
        draw=hard_switch,
        pool=POOL,
        max_nodes=MAX_NODES,
        max_edges=MAX_EDGES,
        with_shares=True,
        max_episode_steps=-1,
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
    parser.add_argument("--steps", type=int, default=45_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tasks", nargs="+", default=["exact-v0", "pool-v0"])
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
