"""The PPO of sbx, which is Stable-Baselines3 in JAX.

qswitch bench --learners examples/outside/play_sbx.py:learn --steps 30000 --tasks exact-v0/0
"""

from sbx import PPO

from agents import SwitchVecEnv

COPIES, ROLLOUT = 20, 25


def learn(make_env, steps, seed):
    envs = SwitchVecEnv(make_env(num_envs=COPIES, observation="bounded", reward="throughput", max_episode_steps=100))
    model = PPO("MlpPolicy", envs, n_steps=ROLLOUT, batch_size=250, learning_rate=3e-3, gamma=0.7, seed=seed)
    model.learn(steps - steps % (COPIES * ROLLOUT))

    def play(make_env, num_envs):
        scored = make_env(num_envs=num_envs, observation="bounded")
        observations, _ = scored.reset()
        while True:
            actions, _ = model.predict(observations, deterministic=True)
            observations, _, _, truncated, _ = scored.step(actions)
            if truncated.all():
                return

    return play
