"""The least backlog, from the MDP with capped request queues."""
