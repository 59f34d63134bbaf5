"""Array types, limits, checks on values, and atomic files: what every package builds on."""
