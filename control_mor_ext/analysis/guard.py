"""Numerical work as users see it: with one thread pool, and with errors that name a remedy."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import ReductionError
from ..numerics.linalg.slicot import ResidualError
from ..numerics.linalg.threads import one_thread_pool
from ..realization.base.form import Realization
from ..realization.frequency.evaluation import evaluate, rounding_at

# A response is zero below this fraction of the terms that it sums.
_ZERO = 1e-9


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
            f"a step of the computation failed in floating point ({cause_of(error)}); the model "
            "may be too ill-conditioned for this method, and interp_reduce asks least of it"
        ) from error


def require_zero_response(system: Realization) -> None:
    """Refuse a result of zero, unless direct solves of the model as given show only rounding."""
    rates = np.abs(system.A.diagonal())
    typical = 1.0 if system.discrete or not rates.any() else np.median(rates[rates > 0])
    for point in np.array([1e-2, 1.3]) * typical * np.exp(1.1j) + system.discrete:
        gain = np.abs(evaluate(system, np.array([point]))[0])
        if gain.any() and (gain > _ZERO * np.sum(rounding_at(system, point), 0)).any():
            raise ReductionError(
                f"the result is zero, but the model's response is not zero ({gain.max():.3g} at "
                f"{point:.3g}): rounding has hidden its states; rescale its states or its signals"
            )


def cause_of(error: Exception) -> str:
    """The library's own words, and the package's step that met them."""
    steps = [
        frame.f_code.co_name.strip("_").replace("_", " ")
        for frame, _ in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("control_mor_ext")
    ]
    return f"{str(error).rstrip('.').lower()}, in '{steps[-1]}'"
