"""The natural modes of a rotor: the solutions of (M s^2 + G s + K) x = 0, with G = (D - D') / 2.

Gyroscopic terms, and the circulatory ones of an unsymmetric K, couple the modes at rest. The whirl
modes are sought in the span of those, which grows by the static response to each residual
(Davidson's method). Without circulation, the inertia of K + jwG - w^2 M counts them.
"""

from dataclasses import replace
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from ...numerics.linalg.linear_systems import LDL
from ...numerics.linalg.matrices import SMALLEST, Array, block, dense, symmetric
from ...numerics.linalg.normal_modes import NormalModes, repeated
from ...numerics.linalg.spectrum import schur_eigenvalues
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ...realization.standard.modal_split import in_schur_form, separate, with_exact_integrators
from ...realization.standard.simplify import simplified
from ...realization.structures.modal_coordinates import (
    Shaped,
    in_modal_coordinates,
    with_static_shapes,
)
from ...realization.structures.structure import Structure

# The search starts from twice as many modes at rest as are wanted, and so many more.
_SPARE = 10
# A residual's share of a mode's energy is about the error of its frequency. The search ends at the
# first. The rounding of a stiff structure can prevent that, and the second must then do.
_CONVERGED, _USABLE, _MOST_STEPS = 1e-12, 1e-6, 12
# A root whirls if its frequency is above this fraction of the lowest one at rest.
_AT_REST = 1e-6
# A direction below this fraction of some modes changes their frequencies by about its square.
_FAINT = 1e-4
# Where shapes are too few, the lower modes are favoured by these powers in turn.
_BIASES = 0.25, 0.5, 1.0


class WhirlModes:
    """The squared frequencies `values` and the complex `shapes` found so far, from the lowest.

    A coordinate that does not oscillate has a zero for both. `at_rest` are the modes of the
    symmetric parts of M and K.
    """

    def __init__(self, structure: Structure, at_rest: NormalModes) -> None:
        self._structure = replace(structure, D=structure.D - symmetric(structure.D))
        self._at_rest, self._known, self._searched = at_rest, 0, 0
        self.values, self.shapes = np.zeros(0), np.zeros((structure.n, 0))

    def lowest(self, count: int) -> tuple[Array, Array]:
        """So many modes, or all that there are."""
        wanted = max(count, self._at_rest.not_oscillating() + 1)
        while self._known < wanted:
            self._searched = max(2 * wanted + _SPARE, self._searched * 3 // 2)
            self._converge(wanted)
            self._known = wanted if self._is_complete() else 0
        return self.values[:count], self.shapes[:, :count]

    def not_oscillating(self) -> int:
        """The number of coordinates that drift or diverge."""
        self.lowest(1)
        return int((self.values == 0).sum())

    def count_below(self, value: float) -> int:
        """The number of modes below a squared frequency."""
        count = self._at_rest.count_below(value)
        if value == np.inf:
            return count
        self.lowest(count + 1)
        while len(self.values) == self._known and self.values[-1] < value:
            self.lowest(2 * self._known)
        return int((self.values < value).sum())

    def _converge(self, count: int) -> None:
        given, forces = self._structure, np.zeros((self._structure.n, 0))
        for _ in range(_MOST_STEPS):
            self._solve(with_static_shapes(given, self._at_rest, self._searched, forces), count)
            if len(self._at_rest.lowest(self._searched)[0]) == given.n:
                return
            X, s = self.shapes[:, self.values > 0], self._roots[: (self.values > 0).sum()]
            inertia = given.M @ X * s**2
            residuals = inertia + given.D @ X * s + given.K @ X
            residuals /= np.sqrt(np.abs(np.einsum("ij,ij->j", X.conj(), inertia)))
            residuals = np.hstack([residuals.real, residuals.imag])
            moved = self._at_rest.residual_shapes(residuals, self._searched)
            energies, turn = np.linalg.eigh(symmetric(residuals.T @ moved))
            if (energies <= _CONVERGED).all():
                return
            forces = np.hstack([forces, residuals @ turn[:, energies > _CONVERGED]])
        if energies.max() > _USABLE:
            raise np.linalg.LinAlgError("the search for whirl modes does not converge")

    def _solve(self, shaped: Shaped, count: int) -> None:
        """Take the modes of a projection. Each coordinate is a signal too, so that none hides."""
        small, (p, m) = shaped.small, (len(shaped.small.C), shaped.small.B.shape[1])
        same = np.eye(small.n)
        C, Cv, Ca = (
            np.vstack([X, k * same]) for X, k in ((small.C, 1), (small.Cv, 0), (small.Ca, 0))
        )
        sensed = replace(small, B=np.hstack([small.B, same]), C=C, Cv=Cv, Ca=Ca)
        form = in_schur_form(system := simplified(sensed.first_order(), "finding whirl modes")[0])
        slowest = np.sqrt(self._at_rest.values[self._at_rest.values > 0][:1].sum())
        floor = _AT_REST * (slowest or np.abs(form.A).max())
        rest, whirling = separate(form, np.abs(schur_eigenvalues(form.A).imag) <= floor)
        rest = with_exact_integrators(rest, 0.0, float(np.linalg.norm(form.A)))
        self._rest = rest.with_inputs(np.eye(m + small.n, m)).with_outputs(np.eye(p, p + small.n))
        self._D = system.D[:p, :m]
        roots, V = np.linalg.eig(whirling.A)
        own = np.flatnonzero(roots.imag > 0)
        own = own[np.argsort(np.abs(roots[own]), kind="stable")]
        seen, driven = whirling.C @ V[:, own], np.linalg.solve(V, whirling.B[:, :m])[own]
        self._roots, values = roots[own], np.abs(roots[own]) ** 2
        for group in (group for group in repeated(values) if len(group) > 1):
            # Of a repeated mode, the first shapes are made those that the inputs drive.
            turn = np.linalg.svd(seen[:p, group] @ driven[group])[2].conj().T
            turn = np.linalg.qr(driven[group] @ turn, "complete")[0]
            seen[:, group], driven[group] = seen[:, group] @ turn, turn.conj().T @ driven[group]
        self._seen, self._driven, self._still = seen[:p], driven, rest.n // 2
        self.values = np.pad(values, (self._still, 0))[:count]
        self.shapes = shaped.shapes @ np.pad(seen[p:], ((0, 0), (self._still, 0)))[:, :count]

    def _is_complete(self) -> bool:
        """Spin can lower a mode that lies beyond all that were searched."""
        given, values = self._structure, self._at_rest.values
        if len(values) < self._searched or values[0] < 0 or not given.is_symmetric():
            return True
        line = (1 - 100 * _USABLE) * self.values[-1]
        real, imaginary = sp.csc_array(given.K - line * given.M), np.sqrt(line) * given.D
        inertia = LDL(block([[real, imaginary.T], [imaginary, real]], True))
        return len(inertia.negative) // 2 <= (self.values < line).sum()

    def peaks(self) -> Array:
        """Those of the modes found, if all had the same damping ratio."""
        sizes = np.linalg.norm(self._seen, axis=0) * np.linalg.norm(self._driven, axis=1)
        return np.append([np.inf] * self._still, sizes / np.abs(self._roots))[: len(self.values)]

    def basis(self, chosen: Array, bias: float = 0.0) -> Array:
        """Real shapes of unit mass that span some modes, the most important first.

        A whirl mode turns in a plane of two shapes. Those that drift at rest come before all. Each
        mode counts with its squared frequency to the power -`bias`.
        """
        drifting = self._at_rest.lowest(self._at_rest.not_oscillating())[1]
        return self._widened(drifting, chosen, bias)

    def whole_basis(self, chosen: Array) -> Array:
        """Then come the lower modes, which keep false frequencies out from between the chosen."""
        return self._widened(self.basis(chosen), np.arange(chosen.max()))

    def _widened(self, first: Array, chosen: Array, bias: float = 0.0) -> Array:
        values = self.values[chosen := chosen[self.values[chosen] > 0]]
        M, X = symmetric(self._structure.M), self.shapes[:, chosen]
        X = X / np.sqrt(np.einsum("ij,ij->j", X.conj(), M @ X).real)
        X = X * (values / values.min(initial=np.inf)) ** -bias
        X = np.hstack([X.real, X.imag])
        X -= first @ (first.T @ (M @ X))
        energies, turn = np.linalg.eigh(symmetric(X.T @ (M @ X)))
        own = np.flatnonzero(energies > _FAINT**2)[::-1]
        return np.hstack([first, X @ turn[:, own] / np.sqrt(energies[own])])

    def projection(self, structure: Structure, chosen: Array, count: int) -> Shaped:
        """That of a structure, with its damping, on so many shapes as suit some modes best."""
        basis = self.whole_basis(chosen)[:, :count]
        if count < self.basis(chosen).shape[1]:  # the modes must share shapes
            rivals = [self.basis(chosen, bias)[:, :count] for bias in _BIASES]
            rivals.append(self._at_rest.lowest(count)[1])
            rivals = [one for one in rivals if one.shape == basis.shape]
            basis = min([basis, *rivals], key=partial(self._mismatch, chosen))
        values = self._at_rest.lowest(self._at_rest.not_oscillating())[0]
        rigid = np.eye(basis.shape[1], len(values))[:, values == 0]
        return in_modal_coordinates(structure.project(basis, rigid)).within(basis)

    def _mismatch(self, chosen: Array, basis: Array) -> float:
        """How far a projection moves the frequencies of some modes. The lower ones count more."""
        small, same = self._structure.project(basis), np.eye(basis.shape[1])
        slopes = -np.linalg.solve(dense(small.M), np.hstack([dense(small.K), dense(small.D)]))
        roots = np.linalg.eigvals(np.vstack([np.hstack([0 * same, same]), slopes]))
        found, true = np.sort(np.abs(roots))[::2], np.sqrt(self.values[chosen])
        true = true[true > 0]
        gaps = np.log(np.divide.outer(np.maximum(found, SMALLEST), true)) ** 2 / true
        return float(gaps[linear_sum_assignment(gaps)].sum())

    def truncation(self, chosen: Array) -> tuple[Realization, Array]:
        """A plain model with exactly some modes, and the DC gain of all else."""
        own, parts = chosen[chosen >= self._still] - self._still, [self._rest]
        for s, c, b in zip(self._roots[own], self._seen.T[own], self._driven[own], strict=True):
            decay = 0.0 if self._structure.is_symmetric() else s.real
            even = np.sqrt(2 * np.linalg.norm(c) / np.linalg.norm(b))
            A, B = np.array([[decay, -s.imag], [s.imag, decay]]), even * np.array([b.real, b.imag])
            parts.append(Realization.of(A, B, 2 / even * np.array([c.real, -c.imag]).T, parts[0].D))
        others = np.delete(np.arange(len(self._roots)), own)
        static = -2 * (self._seen[:, others] / self._roots[others] @ self._driven[others]).real
        return reduce(add, parts), static + self._D
