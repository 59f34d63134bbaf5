"""A switch and its state as text or as a picture."""
