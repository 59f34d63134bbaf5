"""`train`: a run's settings and folder, and the training of its agents."""
