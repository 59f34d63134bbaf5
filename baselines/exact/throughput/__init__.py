"""What a switch can serve with endless requests: the fixed-weight MDP, and the capacity."""
