"""The search for the scalings R that make a pair of generalised Gramians smallest.

trace(weight X(R)) is convex in R. Its gradient is the difference of two covariances, of the
signals z and w that enter and leave the delays. Each step rescales R so as to equate them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..equations.lyapunov import Lyapunov
from ..linalg.matrices import Array, symmetric
from .inequality import Inequality, Solution, equalizer, solve_riccati

Tick = Callable[[], object]
Weight = Callable[[Array, Array], Array]

_MEMORY = 12


@dataclass(frozen=True)
class _Block:
    """The covariances of one delay's z and w, in coordinates in which its curvature N is I."""

    square: tuple[Array, ...]
    root: Array
    inverse: Array
    entering: Array
    leaving: Array

    def gradient(self) -> Array:
        return self.inverse.T @ (self.entering - self.leaving) @ self.inverse

    def precondition(self, gradient: Array) -> Array:
        """The linearisation of the equalising step, applied to any gradient."""
        values, vectors = np.linalg.eigh(self.entering + self.leaving)
        axes = self.root @ vectors
        sums = np.maximum(values[:, None] + values, 1e-14 * values[-1])
        return axes @ (2 * axes.T @ gradient @ axes / sums) @ axes.T

    def stride(self, logs: Array, vectors: Array) -> float:
        """The largest logarithmic change of a step, among the directions that matter."""
        fractions = ((self.entering + self.leaving) @ vectors * vectors).sum(axis=0)
        return float(np.abs(logs[fractions > 1e-4]).max(initial=0))

    def logarithm(self, correction: Array | None) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the step's logarithm."""
        factors, vectors = equalizer(self.entering, self.leaving)
        if correction is None:
            return np.log(factors), vectors
        extra = self.inverse @ correction[self.square] @ self.inverse.T
        values, vectors = np.linalg.eigh(vectors * np.log(factors) @ vectors.T + extra)
        return values / max(1, np.abs(values).max() / 5), vectors


class Descent:
    """One inequality with a solution, which each step improves."""

    def __init__(
        self, problem: Inequality, solution: Solution, tolerance: float, idle: float = 1e-12
    ) -> None:
        """Directions of R with less than the fraction `idle` in the cost stay where they are."""
        self.problem, self.solution, self.tolerance = problem, solution, tolerance
        self._idle = idle
        self._length, self._blocked = 1.0, False
        self._history: list[tuple[Array, Array]] = []

    def at(self, R: Array, problem: Inequality | None = None) -> Solution | None:
        """The solution for another R, from a warm start."""
        now = self.solution
        return solve_riccati(problem or self.problem, R, now.loop, now.loop_gain, self.tolerance)

    def step(self, weight: Array) -> float:
        """Lower trace(weight X), and return by what fraction."""
        weight = weight / np.vdot(weight, self.solution.X)
        self._blocked = False
        gain = self._descend(weight)
        return gain + self._shrink(weight) if self._blocked else gain

    def _shrink(self, weight: Array) -> float:
        """Scale R as a whole: near infeasibility, its feasible set is a narrow cone."""
        before = cost = np.vdot(weight, self.solution.X)
        for factor in (0.5, 0.5, 0.7, 0.85, 0.95, 1.1):
            trial = self.at(factor * self.solution.R)
            if trial and np.vdot(weight, trial.X) < cost:
                self.solution, cost = trial, np.vdot(weight, trial.X)
        return float(1 - cost / before)

    def _descend(self, weight: Array) -> float:
        before, blocks = self.solution.R, self._blocks(weight)
        gain = 0.0
        if self._history:
            gain, stride = self._search(weight, blocks, self._correction(blocks), 1.0)
        if gain == 0:
            self._history.clear()
            gain, stride = self._search(weight, blocks, None, self._length)
        if gain == 0 or stride > 1:  # curvature met on a long stride says little about here
            self._history.clear()
            return gain
        moved = self.solution.R - before
        turned = self._gradient(self._blocks(weight)) - self._gradient(blocks)
        if np.vdot(moved, turned) > 0:
            self._history = [*self._history, (moved, turned)][-_MEMORY:]
        return gain

    def _blocks(self, weight: Array) -> list[_Block]:
        problem, now = self.problem, self.solution
        covariance = now.loop.controllability(weight)
        z = problem.Z[:, : problem.n] + problem.Z[:, problem.n :] @ now.K
        blocks = []
        for channels in problem.blocks:
            square = np.ix_(channels, channels)
            root = np.linalg.cholesky(now.N[square] / problem.slack)
            idle = self._idle * np.eye(len(channels))
            signals = root.T @ z[channels], np.sqrt(problem.slack) * root.T @ now.K[channels]
            entering, leaving = (symmetric(M @ covariance @ M.T) + idle for M in signals)
            blocks.append(_Block(square, root, np.linalg.inv(root), entering, leaving))
        return blocks

    def _gradient(self, blocks: list[_Block]) -> Array:
        gradient = np.zeros_like(self.solution.R)
        for block in blocks:
            gradient[block.square] = block.gradient()
        return gradient

    def _correction(self, blocks: list[_Block]) -> Array:
        """What L-BFGS adds to the equalising step, which alone zigzags along narrow valleys."""
        rest, fractions = np.zeros_like(self.solution.R), []
        gradient = self._gradient(blocks)
        for moved, turned in reversed(self._history):
            fractions.append(np.vdot(moved, gradient + rest) / np.vdot(moved, turned))
            rest -= fractions[-1] * turned
        plain, extra = np.zeros_like(rest), np.zeros_like(rest)
        for block in blocks:
            plain[block.square] = block.precondition(gradient[block.square])
            extra[block.square] = block.precondition(rest[block.square])
        for (moved, turned), fraction in zip(self._history, reversed(fractions), strict=True):
            extra += moved * (fraction - np.vdot(turned, plain + extra) / np.vdot(moved, turned))
        return -extra

    def _search(
        self, weight: Array, blocks: list[_Block], correction: Array | None, length: float
    ) -> tuple[float, float]:
        """Backtrack along a step. Returns the gain, and the largest log factor applied."""
        steps = [(block, *block.logarithm(correction)) for block in blocks]
        slope = sum(
            logs @ ((block.entering - block.leaving) @ vectors * vectors).sum(axis=0)
            for block, logs, vectors in steps
        )
        for _ in range(12):
            if -slope * length < 0.1 * self.tolerance:
                break
            R = self.solution.R.copy()
            for block, logs, vectors in steps:
                axes = block.root @ vectors
                R[block.square] += symmetric(axes * np.expm1(length * logs) @ axes.T)
            trial = self.at(R)
            self._blocked |= trial is None and length < 0.2
            gain = 1 - float(np.vdot(weight, trial.X)) if trial else -np.inf
            # The minimum of the parabola through what is known along the path.
            best = length / max(2 * (1 + gain / (slope * length)), 0.5)
            if trial and gain > -0.05 * slope * length:
                self.solution, self._length = trial, float(np.clip(best, length / 2, 4))
                return gain, length * max(block.stride(*step) for block, *step in steps)
            length = max(best, length / 4) if trial else length / 2
        self._length = 1.0
        return 0.0, 0.0


def find_start(
    problem: Inequality, gain: Array, size: float, tolerance: float, tick: Tick
) -> Descent | None:
    """A first solution, from a gain that stabilises A and R near `size` times the identity.

    If no such R serves, the slack is relaxed until one does, and then tightened by turns with
    steps that reshape R.
    """
    loop = Lyapunov(problem.A + problem.B @ gain, problem.discrete)
    for attempt in range(24 if loop.stable else 0):
        relaxed = replace(problem, slack=problem.slack * 2.0 ** max(attempt - 3, 0))
        R = size * 16.0 ** (attempt if attempt <= 3 else 1) * np.eye(problem.k)
        tick()
        if solution := solve_riccati(relaxed, R, loop, gain, tolerance):
            solution = _tighten(relaxed, solution, problem, tick)
            return None if solution is None else Descent(problem, solution, tolerance)
    return None


def _tighten(
    problem: Inequality, solution: Solution, goal: Inequality, tick: Tick
) -> Solution | None:
    stride, gaps = 1.0, []
    while (gap := np.log(problem.slack / goal.slack)) > 0:
        gaps.append(gap)
        if len(gaps) > 100 or (len(gaps) > 4 and gaps[-4] - gap < 0.1 * gap):
            return None
        descent = Descent(problem, solution, 1e-5, idle=1e-5)
        for _ in range(12):
            tick()
            if descent.step(np.eye(goal.n)) < 0.01:
                break
        solution = descent.solution
        for _ in range(8):
            tighter = replace(goal, slack=goal.slack * np.exp(max(gap - stride, 0)))
            if trial := descent.at(2 * solution.R, tighter):
                problem, solution, stride = tighter, trial, 2 * min(stride, gap)
                break
            stride = min(stride, gap) / 2
    return solution


def minimise(first: Descent, second: Descent, weight: Weight, enough: float, tick: Tick) -> None:
    """Improve two Gramians by turns, until a round gains less than the fraction `enough`."""
    quiet = 0
    for _ in range(400):
        gained = 0.0
        for own, other in ((first, second), (second, first)):
            gained += own.step(weight(own.solution.X, other.solution.X))
            tick()
        quiet = quiet + 1 if gained < enough else 0
        if quiet == 2 or gained == 0 or (quiet and enough > 1e-3):
            return
