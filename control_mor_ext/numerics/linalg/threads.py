"""Keep the BLAS thread pools of NumPy, SciPy and Slycot out of each other's way."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """Leave threads to NumPy's BLAS alone.

    Each wheel carries its own OpenBLAS, whose idle threads spin. Code that alternates between
    them runs several times slower than with a single pool.
    """
    with _other_pools().limit(limits=1):
        yield


@cache
def _other_pools() -> Any:
    import slycot  # noqa: F401  (its pool exists only once it is loaded)
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    others = [path for path in paths if "numpy" not in path] if len(paths) > 1 else []
    return pools.select(filepath=others)
