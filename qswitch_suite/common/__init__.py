"""The shape of results, and which code and files lie behind them."""
