"""The sizes above which a file is refused before anything is allocated for it."""

from math import prod

LARGEST_BYTES = 2**31
LARGEST_DIMENSION = 5_000_000
# A few bytes of coefficients become a dense square matrix, and several copies of it.
LARGEST_ORDER, MOST_ENTRIES = 3000, 2500


def check_bytes(size: float) -> None:
    """Refuse data that would take more memory than the limit."""
    if size > LARGEST_BYTES:
        raise ValueError(
            f"it declares {size / 2**30:.3g} GiB of data, above the limit of "
            f"{LARGEST_BYTES / 2**30:g} GiB; store only the model, with large matrices as sparse"
        )


def check_shape(shape: tuple[int, ...], sparse: bool) -> None:
    """Refuse a matrix that is too large in the given storage."""
    if min(shape, default=0) < 0:
        raise ValueError("it is damaged: a matrix has a negative size")
    if not sparse:
        check_bytes(8.0 * prod(shape))
    elif max(shape) > LARGEST_DIMENSION:
        raise ValueError(
            f"it declares a matrix of size {shape}, above the limit of {LARGEST_DIMENSION:,} rows "
            "or columns"
        )


def check_states(count: int) -> None:
    """Refuse transfer functions whose dense state space would be too large."""
    if count > LARGEST_ORDER:
        raise ValueError(
            f"its transfer functions need {count:,} states, above the limit of {LARGEST_ORDER:,}; "
            "save fewer entries, or a sparse state-space model"
        )


def check_entries(shape: tuple[int, ...]) -> None:
    """Refuse a matrix of too many transfer functions."""
    if prod(shape) > MOST_ENTRIES:
        raise ValueError(
            f"it has {prod(shape):,} transfer functions, above the limit of {MOST_ENTRIES:,}; save "
            "it in state space"
        )
