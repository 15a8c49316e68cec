"""Results are compared with the model as given, so no fault inside a method passes in silence."""

import warnings
from dataclasses import replace
from functools import partial

import control as ct
import numpy as np
import pytest
from support import evaluated, gains

import control_mor_ext as mor
from control_mor_ext.realization.standard import simplify
from control_mor_ext.reduction.framework import request

OMEGA = np.append(0, np.geomspace(1e-2, 1e4, 60))


def lags(n, dt=0):
    rates = np.geomspace(1, 100, n)
    return ct.ss(np.diag(np.exp(-rates * dt) if dt else -rates), np.ones(n), np.ones(n), 0, dt)


@pytest.fixture
def with_gain_times(monkeypatch):
    """Put a fault into the simplification, which every method starts from."""

    def spoil(factor):
        tidied = simplify._prepared
        monkeypatch.setattr(
            simplify, "_prepared", lambda one: tidied(one).with_outputs(factor * np.eye(len(one.D)))
        )

    return spoil


@pytest.mark.parametrize(
    ("method", "G", "order"),
    [
        (mor.balred, lags(6), 5),
        (mor.balred, lags(120), 9),
        (mor.balred, lags(6, 0.01), 5),
        (mor.balred, mor.with_delay(lags(6), 2), 5),
        (mor.balred, mor.feedback(lags(6), 0.1 * mor.exp(-mor.s)), 5),
        (mor.hankel_reduce, lags(6), 5),
        (mor.modal_reduce, lags(6), 6),
        (mor.unstable_balred, lags(6) + ct.ss(2, 1, 1, 0), 6),
        (mor.coprime_balred, lags(6) + ct.ss(2, 1, 1, 0), 6),
    ],
)
def test_a_fault_withdraws_the_bound(method, G, order, with_gain_times):
    with_gain_times(1.1)
    with pytest.warns(mor.ReductionWarning, match="broke the error bound"):
        info = method(G, order, return_info=True)[1]
    assert info._proof and info.estimate > 0.01  # a proof on demand takes its place


@pytest.mark.parametrize("method", [mor.relative_balred, mor.passive_balred])
def test_a_bound_that_is_measured_anyway_is_widened(method, with_gain_times):
    with_gain_times(1.1)
    with pytest.warns(mor.ReductionWarning, match="widened"):
        assert method(lags(6) + 1, 5, return_info=True)[1].bound > 0.1


def test_lost_states_do_not_pass_for_a_lower_minimal_order(with_gain_times):
    with_gain_times(0)
    G = lags(6)
    with pytest.warns(mor.ReductionWarning, match="rounding hides"):
        info = mor.interp_reduce(G, 3, return_info=True)[1]
    assert min(info.error, info.estimate) > 0.9 * G.dcgain()


@pytest.mark.parametrize("value", [mor.norm, lambda G: mor.norm(G, "inf"), mor.hsvd])
def test_a_zero_is_checked(value, with_gain_times):
    assert not np.any(value(ct.ss(-1, 1, 0, 0)))
    with_gain_times(0)
    with pytest.raises(mor.ReductionError, match="is not zero"):
        value(lags(3))


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_near_rounding_holds_for_a_large_model(seed):
    n, rng = 110, np.random.default_rng(seed)
    rates, Q = np.geomspace(1, 3e3, n), np.linalg.qr(rng.standard_normal((n, n)))[0]
    G = ct.ss(Q.T * -rates @ Q, Q.sum(axis=0), Q.sum(axis=0), 0)
    with pytest.warns(mor.ReductionWarning, match="minimal order"):
        Gr, info = mor.balred(G, 80, return_info=True)
    assert gains(evaluated(G, OMEGA) - evaluated(Gr, OMEGA)).max() <= info.bound < 1e-8


def _samples():
    return ct.frd(lags(4), np.geomspace(0.1, 1000, 40))


def _structure():
    K = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    return mor.second_order_ss(np.eye(6), 0.2 * K, K, np.ones(6), np.ones(6))


def _loop():
    return mor.feedback(lags(6), mor.exp(-0.3 * mor.s))


def _shift_register():
    return mor.feedback(lags(6, 0.1), mor.with_delay(ct.tf(0.01, 1, 0.1), 3))


EVERY_METHOD = {
    "balred": lambda: (mor.balred, lags(6), 5),
    "balred, delays": lambda: (mor.balred, mor.feedback(lags(6), 0.1 * mor.exp(-mor.s)), 5),
    "hankel": lambda: (mor.hankel_reduce, lags(6), 5),
    "unstable": lambda: (mor.unstable_balred, lags(6) + ct.ss(2, 1, 1, 0), 6),
    "modal": lambda: (mor.modal_reduce, lags(6), 6),
    "relative": lambda: (mor.relative_balred, lags(6) + 1, 5),
    "passive": lambda: (mor.passive_balred, lags(6) + 1, 5),
    "passive projection": lambda: (mor.passive_balred, lags(6), 5),
    "weighted": lambda: (partial(mor.weighted_balred, band=(0, 5)), lags(6), 4),
    "lowfreq": lambda: (mor.lowfreq_balred, _shift_register(), 5),
    "coprime": lambda: (mor.coprime_balred, lags(6) + ct.ss(2, 1, 1, 0), 6),
    "interp": lambda: (mor.interp_reduce, _loop(), 5),
    "interp, sparse": lambda: (mor.interp_reduce, mor.examples.plate(26), 8),
    "hinf": lambda: (mor.hinf_reduce, lags(6), 3),
    "hinf, delays": lambda: (mor.hinf_reduce, _loop(), 3),
    "hinf, samples": lambda: (mor.hinf_reduce, _samples(), 3),
    "h2": lambda: (mor.h2_reduce, lags(6), 4),
    "h2, discrete step": lambda: (partial(mor.h2_reduce, input="step"), lags(6, 0.01), 4),
    "krylov": lambda: (mor.krylov_reduce, lags(6), 4),
    "controller": lambda: (partial(mor.controller_reduce, plant=ct.tf(1, [1, 1])), lags(6), 4),
    "process": lambda: (mor.process_reduce, ct.tf(1, [1, 3, 2]), 2),
    "process, samples": lambda: (mor.process_reduce, ct.frd(lags(1), [0.1, 1, 2, 5, 9]), 1),
    "fit": lambda: (mor.fit, _samples(), 4),
    "structure": lambda: (mor.structure_reduce, _structure(), 6),
}


@pytest.mark.parametrize("case", EVERY_METHOD)
def test_the_gate_notices_a_spoilt_result_of_every_method(case, monkeypatch):
    def spoilt(result, *others):
        result = replace(result, system=result.system.with_outputs(np.array([[1.3]])))
        passed.append(gate(result, *others))
        return passed[-1]

    (method, G, order), gate, passed = EVERY_METHOD[case](), request.verified, []
    sound = method(G, order, return_info=True)[1]
    monkeypatch.setattr(request, "verified", spoilt)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        info = method(G, order, return_info=True)[1]
    assert info.error > 2 * sound.error
    assert info.bound is None or info.bound >= info.error
    assert info.estimate is None or info.estimate > 2 * sound.error
    # Only a method that claims nothing but a measured error has nothing to take back.
    assert passed[-1].is_gross if case == "weighted" else len(caught) == 1


def test_a_useless_result_comes_with_a_warning():
    G = mor.delay_ss(np.diag([-1.0, -3, -9]), np.diag([1, 1.0, 1]), np.ones(3), np.ones(3), 0, 1)
    with pytest.warns(mor.ReductionWarning) as caught:
        assert mor.balred(G, 2, return_info=True)[1].error == np.inf
    assert "no closer to the model than zero" in str(caught[0].message)
    assert mor.hinf_reduce(G, 2, return_info=True)[1].error < 0.1
