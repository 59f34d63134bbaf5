"""What the schedulers and solvers share: LP solvers, matching, frames, and one queue's chain."""
