"""A system as the sum of two sets of its modes."""

from __future__ import annotations

import control as ct
import numpy as np

from ...analysis.guard import guarded
from ...models.input import checks
from ...models.input.checks import System
from ...models.input.convert import realize
from ...models.structured import signal_labels, wrap
from ...numerics.linalg.block_forms import ONE_POLE, ModalGroups
from ...realization.base.dead_time import DeadTime, dead_time
from ...realization.base.derivatives import with_derivatives
from ...realization.base.form import Realization
from ...realization.frequency.dominance import AT_THE_EDGE, natural_frequencies
from ...realization.standard.modal_split import in_schur_form, separate, split_modes
from ...realization.standard.simplify import simplified
from ...realization.transform.retiming import with_plain_core
from ..framework.reducer import plain_core

Pair = tuple[ct.StateSpace, ct.StateSpace]


def stabsep(sys: System) -> Pair:
    """Split a system into its stable modes and the others.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system. Both parts get its dead time.

    Returns
    -------
    stable, unstable : system
        Their sum is `sys`. The first has the feedthrough. The second also has the poles on the
        stability boundary, and the derivatives of an improper model.

    Raises
    ------
    ReductionError
        For a fractional model, or one with delays inside it.

    Examples
    --------
    >>> [part.poles().round(6) for part in mor.stabsep(ct.tf(1, [1, 1, -2]))]
    [array([-2.+0.j]), array([1.+0.j])]
    """
    with guarded():
        split = _plain(sys, "stabsep")
        modes = split_modes(split.core, "stabsep")
        D = modes.fixed.D
        return _wrapped(sys, split, modes.stable.replace(D=D), modes.kept.replace(D=0 * D))


def freqsep(sys: System, omega: float) -> Pair:
    """Split a system into its slow modes and its fast ones.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system. Both parts get its dead time.
    omega : float
        The highest natural frequency of a slow mode, in rad/s.

    Returns
    -------
    slow, fast : system
        Their sum is `sys`. The second has the feedthrough. A repeated pole is not split.

    Raises
    ------
    ReductionError
        For a fractional model, or one with delays inside it.

    Examples
    --------
    >>> [part.poles().round(6) for part in mor.freqsep(ct.tf(1, [1, 101, 100]), 10)]
    [array([-1.+0.j]), array([-100.+0.j])]
    """
    omega = checks.positive("omega", omega)
    with guarded():
        split = _plain(sys, "freqsep")
        simple, polynomial_part = simplified(split.core, "freqsep")
        whole = in_schur_form(simple)
        groups = ModalGroups.of(whole.A, ONE_POLE, whole.discrete)
        is_slow = natural_frequencies(groups.poles, whole) <= omega * (1 + AT_THE_EDGE)
        slow, fast = separate(whole, is_slow[groups.labels])
        return _wrapped(
            sys, split, slow, with_derivatives(fast.replace(D=whole.D), polynomial_part)
        )


def _plain(sys: System, name: str) -> DeadTime:
    split = dead_time(with_plain_core(realize(sys).with_one_order()))
    plain_core(split.core, name, "its modes have no finite sum, so split sys.to_ss()")
    return split


def _wrapped(sys: System, split: DeadTime, first: Realization, second: Realization) -> Pair:
    first, second = (
        split.around(part.replace(tau=np.zeros(0), dt=split.core.dt)) for part in (first, second)
    )
    return wrap(first, **signal_labels(sys)), wrap(second, **signal_labels(sys))
