"""Model order reduction of delay, fractional-order, unstable and discrete systems.

An extension of python-control. The names in `__all__` are public; everything else is private.
"""

from . import examples, released_pickles
from .analysis.margins import bandwidth, margin, stability_margins
from .analysis.norms import is_stable, norm
from .analysis.responses import forced_response, impulse_response, initial_response, step_response
from .analysis.step_metrics import step_info
from .errors import ReductionError, ReductionWarning, StructureError
from .files.storage import load, save
from .models.combining import append, feedback, parallel, series
from .models.delay import DelayStateSpace, FractionalDelayStateSpace, delay_ss, with_delay
from .models.descriptor import (
    DescriptorStateSpace,
    ImproperStateSpace,
    descriptor_ss,
    second_order_ss,
)
from .models.fractional import FractionalStateSpace, fractional_ss, fractional_tf
from .models.laplace import exp, s
from .plots.error import error_plot
from .plots.hsv import hsv_plot
from .reduction.coprime import coprime_balred, coprime_factors
from .reduction.core.info import ReductionInfo
from .reduction.front_door import balred, hsvd
from .reduction.h2 import h2_reduce
from .reduction.hinf import hinf_reduce
from .reduction.interp import interp_reduce
from .reduction.krylov import krylov_reduce
from .reduction.lowfreq import lowfreq_balred
from .reduction.process import process_reduce
from .reduction.unstable import unstable_balred

released_pickles.register()

__version__ = "0.1.0"

__all__ = [
    "DelayStateSpace",
    "DescriptorStateSpace",
    "FractionalDelayStateSpace",
    "FractionalStateSpace",
    "ImproperStateSpace",
    "ReductionError",
    "ReductionInfo",
    "ReductionWarning",
    "StructureError",
    "append",
    "balred",
    "bandwidth",
    "coprime_balred",
    "coprime_factors",
    "delay_ss",
    "descriptor_ss",
    "error_plot",
    "examples",
    "exp",
    "feedback",
    "forced_response",
    "fractional_ss",
    "fractional_tf",
    "h2_reduce",
    "hinf_reduce",
    "hsv_plot",
    "hsvd",
    "impulse_response",
    "initial_response",
    "interp_reduce",
    "is_stable",
    "krylov_reduce",
    "load",
    "lowfreq_balred",
    "margin",
    "norm",
    "parallel",
    "process_reduce",
    "s",
    "save",
    "second_order_ss",
    "series",
    "stability_margins",
    "step_info",
    "step_response",
    "unstable_balred",
    "with_delay",
]
