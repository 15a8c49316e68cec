"""What the public functions take, and the one place where that is checked."""

import numbers
from collections.abc import Callable, Sequence
from copy import copy
from itertools import pairwise
from typing import Any, TypeAlias, cast

import control as ct
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...numerics.functions.root_search import Rectangle
from ...numerics.linalg.matrices import Array, Matrix, dense
from ...realization.base.form import WHOLE_SAMPLE, Band
from ...realization.frequency.gramian_factors import Limits

System: TypeAlias = ct.StateSpace | ct.TransferFunction
Systems: TypeAlias = System | Sequence[System]
Operand: TypeAlias = System | ArrayLike
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
Labels: TypeAlias = int | str | Sequence[str] | None
Orders: TypeAlias = int | Sequence[int] | None
BandLike: TypeAlias = Sequence[float] | None
Intervals: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | None
Horizon: TypeAlias = float | Intervals
Responses: TypeAlias = ct.TimeResponseData | ct.TimeResponseList


def _native(M: Matrix) -> Matrix:
    """SciPy reads a big-endian sparse matrix as it is stored, but cannot work with it."""
    if not M.dtype.isnative:
        M = copy(M)
        M.data = M.data.astype(M.dtype.newbyteorder("="))
    return sp.csc_array(M, copy=True)


def real_array(name: str, value: Any) -> Matrix:
    """A finite, real, double-precision copy of `value`; sparse stays sparse."""
    try:
        array: Matrix = _native(value) if sp.issparse(value) else np.array(value)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
            array = array.astype(float)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__} ({array.dtype})")
    entries: Array = array.data if sp.issparse(array) else array
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    if np.iscomplexobj(entries) and entries.imag.any():
        raise ValueError(f"{name} is complex; only real models are supported")
    return array.real.astype(float)


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Matrix:
    """A checked matrix. A scalar or a vector takes the shape that fits."""
    M = real_array(name, value)
    if M.ndim > 2:
        raise ValueError(f"{name} must be a matrix, but has shape {M.shape}")
    if M.ndim < 2 and M.size == 0:
        M = M.reshape(0, 0)
    elif M.ndim < 2:
        as_column = rows == M.size or (rows is None and columns == 1)
        M = M.reshape((-1, 1) if as_column else (1, -1))
    if rows not in (None, M.shape[0]) or columns not in (None, M.shape[1]):
        wanted = [
            f"{n} {what}" for n, what in ((rows, "rows"), (columns, "columns")) if n is not None
        ]
        raise ValueError(f"{name} has shape {M.shape}, but must have {' and '.join(wanted)}")
    return M


def system_matrices(A: Any, B: Any, C: Any, D: Any, E: Any = None) -> tuple[Matrix, ...]:
    """(A, B, C, D, E), checked against each other. B, C and D come back dense."""
    A = matrix("A", A)
    n = A.shape[0]
    if A.shape != (n, n):
        raise ValueError(f"A must be square, but has shape {A.shape}")
    B, C = dense(matrix("B", B, rows=n)), dense(matrix("C", C, columns=n))
    D = dense(real_array("D", D))
    if n == 0 and not (B.shape[1] and len(C)):
        D = matrix("D", D)
        B, C = np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    shape = len(C), B.shape[1]
    if 0 in shape:
        raise ValueError(f"a model needs an input and an output, but B and C give shape {shape}")
    D = np.zeros(shape) if D.ndim == 0 and D == 0 else matrix("D", D, *shape)
    return A, B, C, D, None if E is None else matrix("E", E, n, n)


def number(name: str, value: Any) -> float:
    """One finite real number."""
    array = dense(real_array(name, value))
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def positive(name: str, value: Any) -> float:
    """One finite number above zero."""
    if (result := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {result:g}")
    return result


def count(name: str, value: Any) -> int:
    """A whole number that is not negative."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be an integer, not {value}")
    result = number(name, value)
    if result < 0:
        raise ValueError(f"{name} must not be negative, but is {result:g}")
    if not result.is_integer():
        raise ValueError(f"{name} must be a whole number (an integer), not {result:g}")
    return int(result)


def timebase(dt: Any) -> float | None:
    """A python-control timebase: 0, a sample time, True or None."""
    if dt is None or isinstance(dt, bool | np.bool_):
        return None if dt is None else (True if dt else 0)
    if (result := number("dt", dt)) < 0:
        raise ValueError(f"dt must be 0, a positive sample time, True or None, not {result:g}")
    return result or 0


def delays(name: str, value: Any, discrete: bool) -> Array:
    """A vector of delays, in whole samples if `discrete`."""
    tau = dense(real_array(name, value)).ravel()
    if (tau < 0).any():
        raise ValueError(f"{name} has a negative delay ({tau.min():g}); delays must be >= 0")
    if discrete and (np.abs(tau - np.round(tau)) > WHOLE_SAMPLE).any():
        raise ValueError(
            f"in discrete time {name} counts whole samples (an integer), but it is {value}; "
            "divide a delay in seconds by dt and round it"
        )
    return np.round(tau) if discrete else tau


def rate(value: Any) -> float:
    """A bound on how fast a delay varies."""
    if not 0 <= (result := number("rate", value)) < 1:
        raise ValueError(f"rate bounds |d tau/dt| and must lie in [0, 1), but is {result:g}")
    return result


def orders(alpha: Any, n: int) -> float | Array:
    """One fractional order, or one for each of n states."""
    values = dense(real_array("alpha", alpha)).ravel()
    if len(values) != 1 and (len(values) != n or n == 0):
        raise ValueError(f"alpha has {len(values)} orders; give one, or one for each of {n} states")
    if (outside := values[(values <= 0) | (values >= 2)]).size:
        raise ValueError(f"alpha must lie in (0, 2), but is {outside[0]:g}")
    return float(values[0]) if len(values) == 1 or (values == 1).all() else values


def region(value: Any) -> Rectangle | None:
    """None, or a rectangle of the complex plane."""
    if value is None:
        return None
    if (edges := real_array("region", value)).shape != (4,):
        raise ValueError(f"region must be (left, right, bottom, top), not {value!r}")
    if not (edges[::2] < edges[1::2]).all():
        raise ValueError(f"region is empty: (left, right, bottom, top) is {tuple(edges.tolist())}")
    return Rectangle(*edges.tolist())


def band(value: Any, nyquist: float = np.inf) -> Band | None:
    """None, or (low, high) in rad/s, cut at the Nyquist frequency."""
    if value is None:
        return None
    open_ended = _is_listed(value) and len(value) == 2 and np.all(value[1] == np.inf)
    edges = dense(real_array("band", value[0] if open_ended else value)).ravel()
    edges = np.append(edges, np.inf) if open_ended else edges
    if edges.size != 2 or not 0 <= edges[0] < edges[1]:
        raise ValueError(f"band must be (low, high) in rad/s with 0 <= low < high, not {value}")
    if edges[0] >= nyquist:
        raise ValueError(f"band starts above the Nyquist frequency, {nyquist:g} rad/s")
    return float(edges[0]), float(min(edges[1], nyquist))


def _is_listed(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def intervals(name: str, value: Any, check: Callable[[Any], Any]) -> tuple[Band, ...]:
    """None, one interval or a list of them, each passed by `check`, in rising order."""
    if value is None:
        return ()
    several = _is_listed(value) and len(value) > 0 and all(map(_is_listed, value))
    found = sorted(check(one) for one in (value if several else [value]))
    for first, second in pairwise(found):
        if second[0] < first[1]:
            raise ValueError(
                f"the intervals {first} and {second} of {name} overlap, and would count twice; "
                "join them into one"
            )
    return tuple(found)


def horizon(value: Any) -> Band:
    """An end, or (start, end), in seconds."""
    try:
        return cast(Band, band((0, value) if not _is_listed(value) else value))
    except ValueError:
        raise ValueError(
            f"horizon must be a positive time, or (start, end) with 0 <= start < end, not {value}"
        ) from None


def limits(bands: Any, times: Any, nyquist: float) -> Limits:
    """The frequencies or the times over which a Gramian is taken."""
    if bands is not None and times is not None:
        raise ValueError("give band or horizon, not both: a short signal has no narrow spectrum")
    return Limits(
        intervals("band", bands, lambda one: band(one, nyquist)),
        intervals("horizon", times, horizon),
    )


def boundary(alpha: Any, discrete: bool) -> float | None:
    """None, or the real part or the modulus from which on modes are kept."""
    limit = None if alpha is None else number("alpha", alpha)
    if limit is not None and not (0 <= limit <= 1 if discrete else limit <= 0):
        allowed = "lie in [0, 1] in discrete time" if discrete else "not be positive"
        raise ValueError(f"alpha is the stability boundary and must {allowed}, but is {limit:g}")
    return limit


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """The one of `options` that `value` is, in any letter case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise ValueError(f"unknown {name} {value!r}; use one of {', '.join(map(repr, options))}")
    return value.lower()
