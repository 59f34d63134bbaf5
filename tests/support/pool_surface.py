"""What release 0.4.0 added to `learner_surface`: pools, `generalist-v2`, `play`, and the files that it read.

`python tests/support/pool_surface.py FOLDER`, with that release installed, writes its record and stored files.
Its random switches depended on the processor, so set NPY_DISABLE_CPU_FEATURES as `.ci/check-processor` does.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import learner_surface
import numpy as np
import surface
import table_writers
import wider_surface

import agents
import baselines
import qswitch_env
import qswitch_suite

LAB = {
    "edges": [("Zoë", "b"), ("b", "c"), ("Zoë", "b", "c")], "name": "lab", "generation": [0.9, 0.5, 0.4],
    "decoherence": [0.01, 0, 0.3], "buffer": [2, 2, 1], "demand": [0.08, 0.04, 0.01], "swap_success": [1, 0.9, 0.8],
    "memories": 3,
}  # fmt: skip
LEARNER = """\
def play(make_env, num_envs):
    envs = make_env(num_envs=num_envs, actions="edges")
    envs.reset()
    while not envs.step([[1] * envs.single_action_space.shape[0]] * num_envs)[3].all():
        pass


def learn(make_env, steps, seed):
    env = make_env()
    env.reset(seed=seed)
    for _ in range(steps):
        env.step(0)
    return "mew"
"""
ALGORITHMS = learner_surface.ALGORITHMS
BENCH = "bench --learners mine.py:learn --steps 20 --tasks pool-v0/2,pool-v0/5 --jobs 1 --out bench"
COMPARE = "compare --switch lab.json --agents mew,mine.py:play --seeds 2 --slots 3000 --jobs 1 --out sweep"
MEMORIES = "memories --switch path:2 --buffer 2 --sizes 2,3 --agents mew --slots 20000 --jobs 1 --out memories"
PUBLISHED = ("mew", "generalist-v2", "a2c")  # an entry of each track
COMMANDS = [
    "list",
    "show --switch pool",
    "capacity --switch pool",
    "solve --switch pool --weights 3,1,2",
    "stability --switch pool --agents mew,greedy --slots 20000 --precision 0.1",
    "compare --switch pool --agents generalist-v2,ppo,maxweight --slots 20000",
    "memories --switch path:2 --buffer 2 --sizes 2,3 --agents mew --slots 20000",
    "bench --tasks pool-v0/2 --agents mew --jobs 1",
]
ENVIRONMENTS = {
    "QuantumSwitch-Pool-v0": {},
    "QuantumSwitch-Pool-v0 edges": {"actions": "edges", "observation": "graph"},
    "QuantumSwitch-Expiry-v0 pool": {"memories": 3, "reward": "fidelity"},
    "QuantumSwitch-v0 task": {"switch": "pool-v0/9", "observation": "bounded", "with_mask": "rllib"},
    "QuantumSwitch-Random-v0 pool": {"kind": "pool", "pool": 3},
}
RANDOM_SWITCHES = {"pool": {"kind": "pool"}, "larger pool": {"kind": "pool", "nodes": (4, 8), "load": 0.6}}
_RULES = ("mew", "price", "maxweight", "greedy", "random", "priority", "stationary", "lp", "mdp-online")
RUNS = [
    *(f"{agent} pool" for agent in (*_RULES, "mdp", "optimal", "ppo")),
    *(f"{agent} pool-v0/{task}" for agent in ("mew", "price", "maxweight") for task in (3, 8, 13)),
    *(f"generalist-v2 pool-v0/{task}" for task in range(0, 16, 3)),
    *(f"generalist-v2 {name}" for name in ("pool", "exact-v0/5", "exact-v0/21", "fibre-v0/3", "large-v0/0", "expiry")),
    "generalist-v1 pool",
    "generalist-v2 pool sampled",
    "ppo pool sampled",
]
HARDWARE = {"generation": 0.3, "decoherence": 0.03, "buffer": 3}
_GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="d" for="edge" attr.name="demand" '
    'attr.type="double"><default>0.05</default></key><key id="k" for="{}" attr.name="{}" attr.type="double"><default>{}'
    '</default></key><graph edgedefault="undirected"><node id="a"/><node id="b"/><node id="c"/><edge source="a" '
    'target="b"/><edge source="b" target="c"><data key="d">0.01</data></edge></graph></graphml>'
)
# As people type them. `table_writers` has the forms that libraries write.
TYPED_FILES = {
    "semicolons.csv": "sep=;\nfrom;to;demand;swap_success\nZoë;b;0,05;90 %\nb;c;0,125;0,5",
    "title and total.csv": "Lab\nsource,target,demand,note\na,b,0.1,x\nb,c,0.05,y\nTotal,,0.15",
    "markdown.txt": "| from | to | demand |\n|---|---|--:|\n| A | B | 0.1 |\n| B | C | 0.05 |",
    "aligned.txt": "source  target  demand  swap_success\nAlice   Bob       0.05           0.5\nBob     Eve       0.02",
    "comments.edges": "# u v demand\n0 1 0.1 # first\n% by us\n1 2 5e-2",
    "count.dat": "3 2\na b 0.1\nb c 0.2",
    "tabs.tsv": "user_a\tuser_b\tuser_c\tdemand\na\tb\t\t0.1\na\tb\tc\t0.02",
    "lower triangle.txt": "   a     b     c\na  0\nb  0.05  0\nc  0.02  0.01  0",
    "dashes.txt": "   a     b     c\na  -     0.05  0.02\nb  0.05  -     0.01\nc  0.02  0.01  -",
    "two directions.csv": ",a,b,c\na,0,0.06,0.05\nb,0.04,0,0.01\nc,0,0.03,0",
    "counts.csv": "source,target,demand\na,b,1200\nb,c,300\nc,d,2.5",
    "large decimals.csv": "source;target;demand\na;b;1,250\nb;c;0,125\nc;d;2",
    "edge default.graphml": _GRAPHML.format("edge", "swap_success", 0.5),
    "node default.graphml": _GRAPHML.format("node", "fidelity", 0.9),
    "graph default.graphml": _GRAPHML.format("graph", "memories", 2),
    "zoo.gml": 'graph [ GeoLocation "X" demand 0.1 node [ id 0 label "Bern" Longitude 7.4 Latitude 46.9 ] '
    'node [ id 1 label "Chur" ] edge [ source 0 target 1 ] edge [ source 0 target 1 ] ]',
    "ours.toml": 'memories = 3\ndemand = 0.1\nedges = [["a", "b"], ["b", "c", "d"]]\n[nodes.b]\ncutoff = 4',
    "ours.yaml": "fidelity: 95%\nmemory_time: 1500\nedges:\n- {between: [01, no], demand: '0,05'}",
}


def with_shares(make_env, num_envs):
    """It serves the longest queue, and gives a memory to each of its members."""
    envs = make_env(num_envs=num_envs, observation="graph", actions="edges")
    graphs, truncated = envs.reset()[0], [False]
    while not all(truncated):
        edges, nodes = graphs["edges"], np.arange(graphs["nodes"].shape[1])
        longest = edges[..., 0].argmax(axis=1)
        shares = (graphs["members"][np.arange(num_envs), longest][..., None] == nodes).any(axis=1)
        graphs, _, _, truncated, _ = envs.step(np.hstack([edges[..., 1], shares]).astype(int))


def in_a_sync_vector(make_env, num_envs):
    envs = gym.vector.SyncVectorEnv([lambda: make_env(observation="bounded")] * num_envs)
    infos, truncated = envs.reset()[1], [False]
    while not all(truncated):
        _, _, _, truncated, infos = envs.step(infos["action_mask"].cumsum(axis=1).argmax(axis=1))


PLAYS = {"pool": with_shares, "bottleneck": in_a_sync_vector}


def play_backlog(switch):
    (row,) = qswitch_suite.compare(switch, {"mine": PLAYS[switch]}, slots=2000, seeds=3)["results"]
    return row["observed_backlog"]


def trajectory(case):
    env_id, arguments = case.split()[0], ENVIRONMENTS[case] | {"max_episode_steps": 150}
    envs = gym.make(env_id, **arguments), gym.make_vec(env_id, 3, **arguments)
    return [wider_surface._digest(wider_surface._episode(env, 200, ("served", "action_mask"))) for env in envs]


def random_switches(case):
    return [surface.digest_of(qswitch_env.random_switch(seed, **RANDOM_SWITCHES[case])) for seed in range(6)]


def backlog(case):
    agent, name, *mode = case.split()
    switch = qswitch_env.load_switch(name)
    with warnings.catch_warnings(action="ignore"):  # some know no pool, and say so
        if agent.startswith("generalist"):
            scheduler = agents.load_generalist(switch, version=int(agent[-1]))
        else:
            scheduler = agents.load_agent(name) if agent == "ppo" else baselines.make_scheduler(agent, switch)
    slots = 300 if len(switch.edges) > 15 else 30_000 if "fibre" in name else 3000
    return learner_surface.backlog_of(scheduler, switch, slots, *mode)


def switch_in(path):
    with warnings.catch_warnings(action="ignore"):
        return qswitch_env.load_switch(path, any_unit=True, **HARDWARE).to_dict()


def record():
    return {
        "names": surface.public_names(),
        "fields": surface.result_fields() | learner_surface.attributes(),
        "flags": surface.flags(),
        "keys": {line: sorted(surface.key_paths(surface.run(line))) for line in COMMANDS},
        "scenarios": {"pool": surface.digest_of(qswitch_env.SCENARIOS["pool"])},
        "tasks": {"pool-v0": wider_surface.tasks("pool-v0")},
        "judges": {"pool-v0": learner_surface.judges("pool-v0")},
        "random_switches": {case: random_switches(case) for case in RANDOM_SWITCHES},
        "trajectories": {case: trajectory(case) for case in ENVIRONMENTS},
        "backlogs": {case: backlog(case) for case in RUNS},
        "plays": {switch: play_backlog(switch) for switch in PLAYS},
    }


def write_tables():
    """A file of each kind that the release reads, and in read.json the switch that it found in each."""
    folder, read = Path("tables"), {}
    folder.mkdir()
    for name, text in TYPED_FILES.items():
        (folder / name).write_text(text, "utf-8")
        read[name] = switch_in(folder / name)
    for form, write in table_writers.WRITERS.items():
        for seed, naming in enumerate(table_writers.NAMES):
            path = folder / f"{seed} {form}{'' if '.' in form else '.txt'}"
            write(table_writers.demands_for(form, seed, naming), path)
            try:
                read[path.name] = switch_in(path)
            except qswitch_env.QSwitchError:
                path.unlink()
    Path("read.json").write_text(json.dumps(read))


def write_stored_files():
    Path("lab.json").write_text(json.dumps(qswitch_env.Switch(**LAB).to_dict()) + "\n")
    Path("mine.py").write_text(LEARNER)
    for algo in ALGORITHMS:
        surface.run(f"{learner_surface.TRAIN} --algo {algo} --out run-{algo}")
    for line in (BENCH, COMPARE, MEMORIES):
        surface.run(line)
    Path("entries").mkdir()
    for name in PUBLISHED:
        shutil.copy(Path(qswitch_env.__file__).parents[1] / "leaderboard" / f"{name}.json", "entries")
    Path("standings.json").write_text(json.dumps(surface.run("leaderboard entries")))
    write_tables()
    shutil.rmtree("__pycache__", ignore_errors=True)


if __name__ == "__main__":
    surface.write_release(Path(sys.argv[1]), record, write_stored_files, kept_figures="memories/memories.*")
