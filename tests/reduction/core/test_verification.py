"""Results are compared with the model as given, so no fault inside a method passes in silence."""

import control as ct
import numpy as np
import pytest
from support import evaluated, gains

import control_mor_ext as mor
from control_mor_ext.realization.standard import simplify

OMEGA = np.append(0, np.geomspace(1e-2, 1e4, 60))


def lags(n, dt=0):
    rates = np.geomspace(1, 100, n)
    return ct.ss(np.diag(np.exp(-rates * dt) if dt else -rates), np.ones(n), np.ones(n), 0, dt)


@pytest.fixture
def with_gain_times(monkeypatch):
    """Put a fault into the simplification, which every method starts from."""

    def spoil(factor):
        tidied = simplify._tidied
        monkeypatch.setattr(
            simplify, "_tidied", lambda one: tidied(one).with_outputs(factor * np.eye(len(one.D)))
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
    assert info.bound is None and info.estimate > 0.01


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
