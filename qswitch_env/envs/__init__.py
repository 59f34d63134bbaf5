"""The Gymnasium environments, and the random switches that one of them draws."""
