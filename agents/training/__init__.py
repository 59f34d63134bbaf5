"""Training by PPO. It needs torch."""
