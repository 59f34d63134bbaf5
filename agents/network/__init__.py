"""What the network sees, how its scores become a matching, and the trained network as a scheduler."""
