"""Readers of switch files, edge lists and graph files. Each gives the arguments of a `Switch`."""
