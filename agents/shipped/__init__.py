"""The saved form of an agent, and the agents that come with qswitch."""
