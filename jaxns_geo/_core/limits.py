"""The stated limits. Each is far above what users bring, and makes sure that every run ends."""

MAX_DIM = 2_000
MAX_LIVE = 1_000_000
MAX_ITERATIONS = 20_000  # each halves the prior volume, so this is an information of 13,000 nats
MAX_SEARCH_NUMBERS = 2**28  # coordinates of all the search's starts
MAX_KEPT = 2**16  # draws of each thinned run in a batch
MAX_RECORD_BYTES = 8 * 2**30
MAX_FILE_BYTES = 32 * 2**30  # once unpacked


def check_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(f"prior has {dim:,} dimensions; the limit is {MAX_DIM:,}.")


def fewest_live(dim: int) -> int:
    """The survivors must span the space, with a pair to spare."""
    return 2 * dim + 8
