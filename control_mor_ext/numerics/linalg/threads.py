"""Keep the BLAS thread pools of NumPy, SciPy and Slycot out of each other's way."""

import threading
from contextlib import AbstractContextManager
from functools import cache
from typing import Any


class _SharedLimit:
    """The pools belong to the process, so the first caller limits them and the last frees them."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limiter = _other_pools().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limiter.restore_original_limits()


_LIMIT = _SharedLimit()


def one_thread_pool() -> AbstractContextManager[None]:
    """Leave threads to NumPy's BLAS alone.

    Each wheel carries its own OpenBLAS, whose idle threads spin. Code that alternates between
    them runs several times slower than with a single pool.
    """
    return _LIMIT


@cache
def _other_pools() -> Any:
    import slycot  # noqa: F401  (its pool exists only once it is loaded)
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    others = [path for path in paths if "numpy" not in path] if len(paths) > 1 else []
    return pools.select(filepath=others)
