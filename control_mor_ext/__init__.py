"""Model order reduction of delay, fractional-order, unstable and discrete systems.

An extension of python-control. The names in `__all__` are public; everything else is private.
"""

from . import examples, pickling
from .analysis.error_bound import error_bound
from .analysis.frequency.margins import bandwidth, margin, stability_margins
from .analysis.frequency.norms import is_stable, norm
from .analysis.frequency.nyquist import nyquist_response
from .analysis.frequency.robustness import delay_margin, disk_margins
from .analysis.gap import ncf_margin, nu_gap
from .analysis.gramians import gram
from .analysis.stable_delays import stable_delays
from .analysis.time.responses import (
    forced_response,
    impulse_response,
    initial_response,
    step_response,
)
from .analysis.time.step_metrics import step_info
from .design.pid import pidtune
from .design.synthesis import hinf_tune, stabilize
from .design.tuning_info import TuningInfo
from .errors import ReductionError, ReductionWarning, StructureError
from .extension.hook import extend_control
from .files.storage import list_models, load, save
from .models.combining import append, combine, feedback, lft, parallel, series
from .models.delay import (
    DelayStateSpace,
    FractionalDelayStateSpace,
    delay_ss,
    distributed_delay,
    with_delay,
)
from .models.descriptor import DescriptorStateSpace, ImproperStateSpace, descriptor_ss
from .models.fractional import FractionalStateSpace, fractional_ss, fractional_tf
from .models.interconnection import interconnect
from .models.laplace import exp, s
from .models.second_order import SecondOrderStateSpace, second_order_ss
from .plots.bode_plot import bode_plot
from .plots.error_plot import error_plot
from .plots.hsv_plot import hsv_plot
from .plots.loop_plots import gangof4_plot, gangof4_response, nyquist_plot, pole_zero_plot
from .reduction.balanced.hankel import hankel_reduce
from .reduction.balanced.relative import relative_balred
from .reduction.balanced.unstable import unstable_balred
from .reduction.balred import balred, hsvd
from .reduction.delay.coprime import coprime_balred, coprime_factors
from .reduction.delay.lowfreq import lowfreq_balred
from .reduction.exact.realizations import balreal, minreal
from .reduction.exact.separation import freqsep, stabsep
from .reduction.exact.state_elimination import model_reduction, modred
from .reduction.framework.info import ReductionInfo
from .reduction.measured.data_fit import fit
from .reduction.moments.krylov import krylov_reduce
from .reduction.optimal.controller import controller_reduce
from .reduction.optimal.h2 import h2_reduce
from .reduction.optimal.hinf import hinf_reduce
from .reduction.optimal.process import process_reduce
from .reduction.sampled.interp import interp_reduce
from .reduction.sampled.passive import passive_balred
from .reduction.structures.modal import modal_reduce
from .reduction.structures.structure_reduce import structure_reduce
from .reduction.weighted import weighted_balred

pickling.provide_released_modules()
_restore = pickling._restore  # every pickle refers to this name

__version__ = "0.3.0"

__all__ = [
    "DelayStateSpace",
    "DescriptorStateSpace",
    "FractionalDelayStateSpace",
    "FractionalStateSpace",
    "ImproperStateSpace",
    "ReductionError",
    "ReductionInfo",
    "ReductionWarning",
    "SecondOrderStateSpace",
    "StructureError",
    "TuningInfo",
    "append",
    "balreal",
    "balred",
    "bandwidth",
    "bode_plot",
    "combine",
    "controller_reduce",
    "coprime_balred",
    "coprime_factors",
    "delay_margin",
    "delay_ss",
    "descriptor_ss",
    "disk_margins",
    "distributed_delay",
    "error_bound",
    "error_plot",
    "examples",
    "exp",
    "extend_control",
    "feedback",
    "fit",
    "forced_response",
    "fractional_ss",
    "fractional_tf",
    "freqsep",
    "gangof4_plot",
    "gangof4_response",
    "gram",
    "h2_reduce",
    "hankel_reduce",
    "hinf_reduce",
    "hinf_tune",
    "hsv_plot",
    "hsvd",
    "impulse_response",
    "initial_response",
    "interconnect",
    "interp_reduce",
    "is_stable",
    "krylov_reduce",
    "lft",
    "list_models",
    "load",
    "lowfreq_balred",
    "margin",
    "minreal",
    "modal_reduce",
    "model_reduction",
    "modred",
    "ncf_margin",
    "norm",
    "nu_gap",
    "nyquist_plot",
    "nyquist_response",
    "parallel",
    "passive_balred",
    "pidtune",
    "pole_zero_plot",
    "process_reduce",
    "relative_balred",
    "s",
    "save",
    "second_order_ss",
    "series",
    "stability_margins",
    "stabilize",
    "stable_delays",
    "stabsep",
    "step_info",
    "step_response",
    "structure_reduce",
    "unstable_balred",
    "weighted_balred",
    "with_delay",
]
