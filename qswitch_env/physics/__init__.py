"""From hardware figures to per-slot values, and from ages to fidelity."""
