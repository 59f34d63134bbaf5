"""Stable-Baselines3's own MaskablePPO, DQN and A2C: their settings and their networks."""
