"""Finding the agents that a user names, and building their schedulers."""
