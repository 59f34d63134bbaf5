"""Schedulers that follow a rule and solve nothing ahead. One a file."""
