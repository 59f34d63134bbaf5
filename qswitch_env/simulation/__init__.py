"""Long runs, and the metrics, verdicts and intervals drawn from them."""
