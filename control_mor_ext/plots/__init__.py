"""Plots for choosing an order and for judging a result."""

from ..models.base import StructuredStateSpace
from .bode import bode_plot
from .nyquist import nyquist_plot

# The models lie below this layer and cannot import it, so their plotting methods are bound here.
for _method in (bode_plot, nyquist_plot):
    setattr(StructuredStateSpace, _method.__name__, _method)
