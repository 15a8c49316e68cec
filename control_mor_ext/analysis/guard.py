"""Numerical work as users see it: with one thread pool, and with errors that name a remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import ReductionError
from ..numerics.linalg.residuals import ResidualError
from ..numerics.linalg.threads import one_thread_pool


@contextmanager
def guarded() -> Iterator[None]:
    """Run numerical work with one thread pool, and without raw errors from the libraries."""
    try:
        with one_thread_pool():
            yield
    except ResidualError as error:
        raise ReductionError(
            f"{error}, so no bound could be trusted: the model is too ill-conditioned for this "
            "method, or Slycot or LAPACK has a fault; use interp_reduce, which measures its error"
        ) from error
    except np.linalg.LinAlgError as error:
        raise ReductionError(
            "a matrix equation of this method is singular to rounding: the model has poles too "
            "close to the stability boundary, or is too ill-conditioned; try interp_reduce with "
            "a band"
        ) from error
