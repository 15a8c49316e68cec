"""Model order reduction of delay, fractional-order, unstable and discrete systems.

An extension of python-control. The names in `__all__` are public; everything else is private.
"""

from . import examples
from .errors import ReductionError, ReductionWarning, StructureError
from .models.delay import DelayStateSpace, delay_ss, with_delay
from .models.descriptor import DescriptorStateSpace, ImproperStateSpace, descriptor_ss
from .models.fractional import FractionalStateSpace, fractional_ss, fractional_tf
from .models.interconnect import append, feedback, parallel, series
from .reduction.coprime import coprime_balred, coprime_factors
from .reduction.lowfreq import lowfreq_balred
from .reduction.unstable import unstable_balred
from .reduction.front_door import balred, hsvd
from .reduction.h2 import h2_reduce
from .reduction.info import ReductionInfo
from .reduction.interp import interp_reduce
from .reduction.krylov import krylov_reduce
