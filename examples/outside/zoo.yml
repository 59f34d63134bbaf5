# RL Zoo's settings for train_zoo.sh. The steps are enough to see it learn; try 500000.
QuantumSwitch-v0:
  policy: MlpPolicy
  n_timesteps: 16384
  n_envs: 8
  n_steps: 128
  batch_size: 256
  learning_rate: 0.002
  gamma: 0.9
  normalize: true
  frame_stack: 2
