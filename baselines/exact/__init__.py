"""The MDPs solved exactly: the optimal gain, the capacity, the least backlog, and their schedulers."""
