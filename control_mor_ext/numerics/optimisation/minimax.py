"""The smallest largest singular value of an error over a grid of frequencies.

The p-norm of all the singular values is smooth, and tends to their maximum. It is minimised by
Gauss-Newton steps with Levenberg and Marquardt's damping, for a rising p.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.matrices import Array
from .quadratic_model import Fit, Model, model_at, smooth_peak, summed_terms

_LEAST_DAMPING, _MOST_DAMPING = 1e-15, 1e6


@dataclass
class Search:
    """A system matrix on its way down, and the damping that last served."""

    P: Array
    damping: float = 1e-4

    def descend(
        self,
        fit: Fit,
        power: float,
        steps: int,
        enough: float,
        tick: Callable[[], object],
    ) -> float:
        """Lower the norm until steps gain less than the fraction `enough`, and return it."""
        errors, quiet = fit.errors(self.P), 0
        norm = smooth_peak(errors, power)
        for step in range(steps if 0 < norm < np.inf and fit.entries[0].size else 0):
            tick()
            if step % 8 == 0:
                influence = _influence(fit, self.P, len(errors))
            model = model_at(fit, self.P, errors, power)
            if (found := self._step(fit, model, errors, power, norm / influence)) is None:
                break
            before, (errors, norm) = norm, found
            if (quiet := quiet + 1 if norm > (1 - enough) * before else 0) == 2 or norm == 0:
                break
        self.damping = float(np.clip(self.damping, _LEAST_DAMPING, 1e-3))
        return norm

    def _step(
        self, fit: Fit, model: Model, errors: Array, power: float, units: Array
    ) -> tuple[Array, float] | None:
        held = fit.constraints(self.P) * units
        admits, growth = fit.neighbourhood(self.P), 4.0
        while self.damping < _MOST_DAMPING:
            if solve := model.solver(units, self.damping, held):
                step = units * solve(units * model.gradient)
                promised = -(model.gradient @ step + step @ model.curved(step) / 2) * model.norm
                trials = [_trial(fit, self.P, step, power)]
                if model.norm - trials[0][0] < 0.7 * promised and trials[0][0] < np.inf:
                    # The valleys are curved. A second solve brings the step back into them.
                    pull = model.pull_of(trials[0][2] - errors, step)
                    trials.append(_trial(fit, self.P, step + units * solve(units * pull), power))
                norm, P, found = min(trials, key=lambda trial: trial[0])
                if norm < model.norm and admits(P):
                    fraction = (model.norm - norm) / max(promised, np.finfo(float).tiny)
                    factor = max(0.1, 1 - (2 * min(fraction, 1) - 1) ** 3)
                    self.P, self.damping = P, max(self.damping * factor, _LEAST_DAMPING)
                    return found, norm
            self.damping, growth = self.damping * growth, 2 * growth
        return None


def _influence(fit: Fit, P: Array, count: int) -> Array:
    """How far a unit change of each entry can move the error, at any point, active or not."""
    left, right = fit.sensitivities(P, np.arange(count))
    influence = summed_terms(fit, np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=2)).max(
        axis=0
    )
    return np.where(influence > 0, influence, np.inf)


def _trial(fit: Fit, P: Array, step: Array, power: float) -> tuple[float, Array, Array]:
    moved = fit.moved(P, step)
    return smooth_peak(errors := fit.errors(moved), power), moved, errors
