"""Training a learner on one task, within its budget."""
