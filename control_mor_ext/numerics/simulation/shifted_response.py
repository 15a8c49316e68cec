"""The exact states of x' = A x + B u at an even grid of times, less any shift."""

from functools import cache

import numpy as np
import scipy.linalg as la

from ..linalg.matrices import Array

# A shift this near a whole number of steps is that number.
_WHOLE_STEP = 1e-9


class ShiftedResponse:
    """Inputs are linear between their samples, which are one `step` apart, and zero before them."""

    def __init__(self, A: Array, B: Array, step: float) -> None:
        (self._n, m), self._step = B.shape, step
        self._joint = np.block([[A, B, 0 * B], [np.zeros((2 * m, self._n)), np.eye(2 * m, k=m)]])
        self._over = cache(self._transition)

    def _transition(self, fraction: float) -> Array:
        """The state after a fraction of a step, from the state, the input and its slope."""
        return np.asarray(la.expm(fraction * self._step * self._joint)[: self._n])

    def __call__(self, u: Array, x0: Array, shift: float) -> tuple[Array, Array]:
        """The states and the inputs at the times less `shift`, with time along the first axis."""
        whole = int(np.ceil(shift / self._step - _WHOLE_STEP))
        fraction = whole - shift / self._step
        fraction *= fraction > _WHOLE_STEP
        slopes = np.diff(u, axis=0, append=u[-1:]) / self._step
        joint = np.hstack([np.zeros((len(u), self._n)), u, slopes])[: max(len(u) - whole, 0)]
        joint[:1, : self._n] = x0
        for k in range(len(joint) - 1):
            joint[k + 1, : self._n] = self._over(1.0) @ joint[k]
        x = joint @ self._over(fraction).T if fraction else joint[:, : self._n]
        inputs = (u + fraction * self._step * slopes)[: len(joint)]
        before = (len(u) - len(joint), 0), (0, 0)
        return np.pad(x, before), np.pad(inputs, before)
