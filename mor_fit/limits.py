"""Sizes past which input is refused, before anything of that size is allocated."""

MAX_FILE_BYTES = 2**30
MAX_VALUES = 50_000_000  # samples × outputs × inputs
MAX_ORDER = 1_000
MAX_DENSE_STATES = 10_000

LARGE_SPARSE_STATES = 2_000  # above this a sparse model is only ever evaluated, never made dense


def check_values(samples: int, entries: int, argument: str) -> None:
    """Refuse a response with too many numbers."""
    if samples * entries > MAX_VALUES:
        raise ValueError(
            f"{argument} has {samples:,} samples of {entries:,} entries, over the limit of "
            f"{MAX_VALUES:,} values. Keep fewer frequencies or fewer channels."
        )


def check_dense_states(states: int, argument: str) -> None:
    """Refuse a dense model too large to factorise."""
    if states > MAX_DENSE_STATES:
        raise ValueError(
            f"{argument} is dense with {states:,} states, over the limit of "
            f"{MAX_DENSE_STATES:,}. Give sparse matrices to mor_fit.Descriptor."
        )
