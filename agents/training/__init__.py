"""Training, by reinforcement learning or by imitation. It needs torch."""
