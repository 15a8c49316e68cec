"""Pickles that do not depend on where a class is defined.

A pickle names one function, `control_mor_ext._restore`. It carries the name of each class, and its
fields as plain data. So files can move freely, but a class that is pickled must keep its name.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import scipy.sparse as sp

T = TypeVar("T", bound=Callable[..., Any])

_BY_NAME: dict[str, Any] = {}
# Releases up to 0.2.0 named these modules in their pickles.
_RELEASED_MODULES = """
    analysis.measured_error analysis.misfit models.delay models.descriptor models.formula
    models.fractional models.plain models.rational models.realization realization.form
    realization.gramians realization.ratio_of_sums reduction.core.graded_moments reduction.core.info
    reduction.core.moment_bound reduction.core.weighted_truncation reduction.info
    reduction.moment_bound
"""
# For a class and a field in released pickles, the name of that field now.
_RENAMED = {("Realization", "lags"): "delays", ("MomentBound", "real"): "system"}
_SPARSE = "sparse matrix"


class Picklable:
    """A class whose instances are pickled as its name and their attributes."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith(f"{__package__}."):
            known_by_name(cls)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if _BY_NAME.get(name := type(self).__name__) is not type(self):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return _restore, (name,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {name: _as_plain(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            self.__dict__[_RENAMED.get((type(self).__name__, name), name)] = _from_plain(value)


def known_by_name(item: T) -> T:
    """Register a class or a function that pickles refer to."""
    _BY_NAME[item.__name__] = item
    return item


def _restore(name: str) -> Any:
    """An empty instance, which pickle then gives its state."""
    return object.__new__(_BY_NAME[name])


_restore.__module__ = __package__


def _as_plain(value: Any) -> Any:
    """SciPy pickles a sparse matrix under the name of a private module."""
    if not sp.issparse(value):
        return value
    M = sp.csc_array(value)
    return {_SPARSE: (M.data, M.indices, M.indptr), "shape": M.shape}


def _from_plain(value: Any) -> Any:
    is_sparse = isinstance(value, dict) and _SPARSE in value
    return sp.csc_array(value[_SPARSE], shape=value["shape"]) if is_sparse else value


def provide_released_modules() -> None:
    """Let earlier pickles find each class in the module that held it then."""
    for name in (f"{__package__}.{module}" for module in _RELEASED_MODULES.split()):
        if name not in sys.modules:
            sys.modules[name] = ModuleType(name)
            vars(sys.modules[name]).update(_BY_NAME)
