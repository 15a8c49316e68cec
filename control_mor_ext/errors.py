"""The package's exceptions and its warning."""

import inspect
import warnings

from . import limits


class ReductionError(ValueError):
    """A reduction method does not apply to the model, or failed on it.

    Examples
    --------
    >>> try:
    ...     mor.h2_reduce(ct.tf(1, [1, 0, -1]), 1)
    ... except mor.ReductionError as error:
    ...     print("unstable_balred" in str(error))
    True
    """


# Being both keeps `hasattr` usable and stops python-control from swallowing the error.
class StructureError(TypeError, AttributeError):
    """An operation would drop a model's delays, fractional order or E matrix.

    Examples
    --------
    >>> G = mor.delay_ss(-2, 1, 1, 1, 0, tau=1)
    >>> try:
    ...     ct.step_response(G)
    ... except mor.StructureError as error:
    ...     print("mor.step_response" in str(error))
    True
    """


class ReductionWarning(UserWarning):
    """A result differs from what was asked for: another order, a missed `tol`, lost stability.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", mor.ReductionWarning)
    ...     mor.balred(ct.tf(1, [1, 0, -1]), 0).nstates  # the unstable mode is kept
    1
    """


# python-control skips a NotImplementedError when it picks a default frequency range, so a model
# whose poles cannot be listed still gets its Bode plot.
class UnsupportedError(StructureError, NotImplementedError):
    """The quantity is defined, but cannot be computed reliably for this model."""


class TooLargeError(ReductionError, UnsupportedError):
    """A dense algorithm was given a model that does not fit it."""


class NotCausalError(StructureError, ValueError):
    """A result would need a negative delay."""


class InfeasibleError(ReductionError):
    """No generalised Gramians were found."""


def require_room(numbers: float, what: str, remedy: str) -> None:
    """Refuse a request that would not fit in memory, before anything is allocated."""
    if numbers > limits.NUMBERS:
        raise TooLargeError(
            f"{what} would take {8e-9 * numbers:.3g} GB, above the limit of "
            f"{8e-9 * limits.NUMBERS:g}; {remedy}"
        )


def warn(message: str, category: type[Warning] = ReductionWarning) -> None:
    """Warn at the caller's line, however deep inside the package the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("control_mor_ext"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
