"""Limits on input, far above real use, so that a mistake is refused before it fills the memory."""

from qswitch_env.errors import TooLargeError

MAX_FILE_BYTES = 8 * 2**20
MAX_NESTING = 20
MAX_FILE_ITEMS = 1_000_000
MAX_NODES = 10_000
MAX_EDGES = 100_000
MAX_GROUP = 8
MAX_CUTOFF = 10_000_000  # float32 observations hold it exactly
MAX_BUFFER = 10_000
MAX_TOTAL_BUFFER = 10_000_000
MAX_DEMAND = 500
MAX_LISTED_MATCHINGS = 10_000
MAX_REQUESTS = 2**53
MAX_SLOTS = 10**15
MAX_SEEDS = 10_000
MAX_COPIES = 10_000_000


def check_size(nodes: int = 0, edges: int = 0) -> None:
    for count, limit, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > limit:
            raise TooLargeError(f"{what}: {count:,} is past the limit of {limit:,}; use a smaller switch")
