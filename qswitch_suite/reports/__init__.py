"""Results as tables, figures and TensorBoard logs."""
