"""An agent in its own loop: a rule in NumPy that asks for each edge with a waiting request.

qswitch compare --agents maxweight,examples/own_loop.py
"""


def play(make_env, num_envs):
    envs = make_env(num_envs=num_envs, actions="edges")
    switch = envs.unwrapped.switch
    queues = slice(len(switch.nodes), len(switch.nodes) + len(switch.edges))
    observations, _ = envs.reset()
    while True:
        observations, _, _, truncated, _ = envs.step(observations[:, queues] > 0)
        if truncated.all():
            return
