"""The places at which pickles of earlier releases look for classes that have since moved."""

import sys

from .realization import form
from .reduction.core import info, moment_bound

_MOVED = {
    "models.realization": form,
    "reduction.info": info,
    "reduction.moment_bound": moment_bound,
}


def register() -> None:
    """Make each module importable under its old name too."""
    sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
