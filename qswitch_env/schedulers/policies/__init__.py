"""Policies that were trained in the environment, played as their owners play them."""
