"""The compiled dynamics, and the two loops that run them: batched steps and long simulations."""
