"""The leaderboard: its entry files, each track's rules, and its tables."""
