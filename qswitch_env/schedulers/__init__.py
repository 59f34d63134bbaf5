"""The scheduler interface, and the ways to meet it."""
