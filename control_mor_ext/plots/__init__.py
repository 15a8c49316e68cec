"""Plots for choosing an order and for judging a result."""

from ..models.structured import StructuredStateSpace
from .bode_plot import bode_plot
from .loop_plots import nyquist_plot

# The models lie below this layer and cannot import it, so their plotting methods are bound here.
for _method in (bode_plot, nyquist_plot):
    setattr(StructuredStateSpace, _method.__name__, _method)
