"""Time responses, norms and margins."""

from ..models.structured import StructuredStateSpace
from .frequency.frequency_data import frequency_response
from .frequency.margins import bandwidth
from .time.responses import forced_response, impulse_response, initial_response, step_response
from .time.step_metrics import step_info

_METHODS = (
    bandwidth,
    forced_response,
    impulse_response,
    initial_response,
    step_info,
    step_response,
    frequency_response,
)

# The models lie below this layer and cannot import it, so their analysis methods are bound here.
for _method in _METHODS:
    setattr(StructuredStateSpace, _method.__name__, _method)
