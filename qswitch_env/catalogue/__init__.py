"""Switches by name: scenarios, families of graphs, and the one way in for these and for files."""
