"""Every public function on one textbook model, against its formula."""

import pickle
import tempfile
import warnings
from contextlib import suppress

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import evaluated, gains

import control_mor_ext as mor

from .oracle import STABLE, UNCLEAR, table
from .refusals import is_listed

W = np.array([0.0317, 0.371, 1.113, 2.71])


def structured(sys):
    """A plain system as one of the package's, whose evaluation is then under test."""
    return mor.with_delay(sys) if type(sys) in (ct.StateSpace, ct.TransferFunction) else sys


def close(found, expected, tolerance, floor=1e-3):
    scale = max(np.abs(expected)[np.isfinite(expected)].max(initial=0), floor)
    assert_allclose(found, expected, rtol=0, atol=tolerance * scale)


def response(G, oracle, rng):
    close(evaluated(structured(G), W), oracle.response(W), 1e-7)
    close(np.abs(structured(G).dcgain()), np.abs(oracle.dc).squeeze(), 1e-7)


def copies(G, oracle, rng):
    with tempfile.TemporaryDirectory() as folder:
        mor.save(f"{folder}/model.mat", G)
        loaded = mor.load(f"{folder}/model.mat")
    close(evaluated(structured(pickle.loads(pickle.dumps(loaded))), W), oracle.response(W), 1e-7)
    assert type(loaded).__name__ in str(loaded)
    if oracle.excess <= 0 and not oracle.advanced:
        close(evaluated(structured(G).to_ss(12), W), oracle.response(W), 1e-5)


def stability(G, oracle, rng):
    if oracle.stability != UNCLEAR:
        assert mor.is_stable(G) == (oracle.stability == STABLE)


def roots(G, oracle, rng):
    if oracle.advanced:
        return
    modes, poles = oracle._without_d(oracle.modes).numer, structured(G).poles()

    def counts(pole):
        # z = 0 is the delays', and the formula leaves out the mode of a penalty support.
        return (abs(pole) > 0.05 or not oracle.dt) and abs(pole) < 1e7

    def is_root(polynomial, pole):
        circle = pole + 0.03 * np.exp(2j * np.pi * np.arange(65) / 64 + 0.1j)
        turns = np.unwrap(np.angle(oracle.value(polynomial, circle)))
        return turns[-1] - turns[0] > 6

    assert [pole for pole in filter(counts, poles) if not is_root(modes, pole)] == []
    for factor in oracle.visible_factors():
        if (coefficients := table(factor, shift := int(bool(oracle.dt)))).shape[1] == 1:
            for root in filter(counts, np.roots(coefficients[::-1, 0]) + shift):
                assert np.abs(poles - root).min(initial=np.inf) < 0.03, root
        elif len(coefficients) > 1 and not oracle.neutral:
            own = np.array([pole for pole in poles if is_root(factor, pole)])
            assert len(own) and (own.real > 0).sum() >= oracle._roots_beyond(coefficients, 1e-3)


def norms(G, oracle, rng):
    if oracle.advanced:
        return
    if oracle.visible_on_boundary != UNCLEAR:
        found = mor.norm(G, "inf", print_warning=False)
        if oracle.visible_on_boundary or (oracle.excess > 0 and not oracle.dt):
            assert found == np.inf
        else:
            peak = oracle.peak()
            peak = oracle.peak(far=True) if found > 1.02 * peak + 1e-9 else peak
            if found > 1.02 * peak + 1e-9:  # a resonance may be too sharp for the oracle's grid
                with mor.extend_control():
                    where = ct.linfnorm(structured(G))[1]
                peak = max(peak, np.linalg.norm(oracle.precisely(where), 2))
            assert peak * (1 - 1e-6) - 1e-9 <= found <= peak * 1.02 + 1e-9
    if oracle.visible_stability != UNCLEAR:
        finite = oracle.visible_stability == STABLE and (oracle.dt or oracle.excess < 0)
        expected = oracle.h2() if finite else np.inf
        assert_allclose(mor.norm(G, 2, print_warning=False), expected, rtol=0.01, atol=1e-7)


def bandwidth(G, oracle, rng):
    if not G.issiso():
        return
    found, level = mor.bandwidth(G), abs(oracle.dc.item()) * 10**-0.15
    if not 0 < level < np.inf:
        assert_allclose(found, np.nan if level else np.inf)
        return
    assert (np.abs(oracle.values[oracle.omega < found]) > level * (1 - 1e-5)).all()
    assert found == np.inf or np.isclose(abs(oracle.precisely(found).item()), level, rtol=1e-6)


def margins(G, oracle, rng):
    if not G.issiso() or not oracle.entries[0]:
        return
    gm, pm, sm, wpc, wgc, wms = mor.stability_margins(G)
    L = oracle.values[:, 0, 0]
    if wpc < np.inf:
        assert_allclose(gm * oracle.precisely(wpc), -1, atol=1e-5 + gm * _blur(oracle, wpc))
    if wgc < 1e6:
        at_crossover = -np.exp(1j * np.radians(pm))
        assert_allclose(oracle.precisely(wgc), at_crossover, atol=1e-5 + _blur(oracle, wgc))
    if wms < 1e6:
        assert_allclose(abs(1 + oracle.precisely(wms)), sm, atol=1e-6 + _blur(oracle, wms))
    # No crossover on the oracle's own grid is nearer.
    fine = (np.abs(np.diff(L)) < 0.03 * np.abs(L[1:])) & ~oracle.has_pole_between_points()
    phase = fine & (L.imag[1:] * L.imag[:-1] < -1e-18 * np.abs(L[1:]) ** 2) & (L.real[1:] < 0)
    assert abs(np.log(gm)) <= np.abs(np.log(np.abs(L[1:][phase]))).min(initial=np.inf) + 0.04
    excess = np.abs(L) - 1
    gain = fine & (excess[1:] * excess[:-1] < -1e-18) & (oracle.omega[1:] < 60 / oracle.unit)
    assert abs(pm) <= np.abs(np.angle(-L[1:][gain], deg=True)).min(initial=np.inf) + 2


def _blur(oracle, omega):
    """How far the last three digits of a frequency move the response, as they do beside a pole."""
    return np.abs(oracle.precisely(omega * (1 + 1e-13)) - oracle.precisely(omega)).max()


def margins_against_stability(G, oracle, rng):
    def stable(L):
        return mor.is_stable(mor.feedback(L))

    if not G.issiso() or oracle.neutral or oracle.excess > 0 or np.ptp(oracle.values.real) == 0:
        return
    G, ends = structured(G), table(oracle.entries[0].numer)[-1]
    if (oracle.excess == 0 and not oracle.dt and np.count_nonzero(ends) > 1) or _is_critical(
        oracle
    ):
        return
    _, pm, _, _, wgc, _ = mor.stability_margins(G, returnall=True)
    if not stable(G):
        return
    if (best := mor.margin(G)[0]) == np.inf:
        assert stable(50 * G) and stable(0.02 * G)
    else:
        outward = 1.002 if best > 1 else 1 / 1.002
        assert (stable(best / outward * G), stable(best * outward * G)) == (True, False)
    if len(wgc) and not oracle.dt and oracle.excess < 0:
        delay = (np.radians(pm % 360) / wgc).min()
        assert [stable(mor.with_delay(G, k * delay)) for k in (0.998, 1.002)] == [True, False]


def loop_verdicts(G, oracle, rng):
    """The count of encirclements and the delay margin, against the roots of the closed loop."""
    if (
        not G.issiso()
        or not oracle.entries[0]
        or oracle.excess > 0
        or oracle.advanced
        or _is_critical(oracle)
    ):
        return
    if oracle.stability == STABLE and not oracle.neutral:
        assert (mor.nyquist_response(G).count == 0) == mor.is_stable(mor.feedback(structured(G)))
    elif not oracle.neutral and (oracle.dt or oracle.excess < 0) and _has_clear_poles(oracle):
        small = mor.minreal(G)
        opened, closed = (
            np.abs(one.poles()) - 1 if oracle.dt else one.poles().real
            for one in (structured(small), mor.feedback(structured(small)))
        )
        if (
            not (np.abs(opened[np.abs(opened) > 1e-5]) < 1e-2).any()
            and np.abs(closed).min(initial=1) > 1e-4
        ):
            assert mor.nyquist_response(G).count == (closed > 0).sum() - (opened > 1e-5).sum()
    if not oracle.neutral and 0 < (margin := mor.delay_margin(G)) < 50:
        extra = (
            (np.ceil(margin) - 1, np.ceil(margin))
            if oracle.dt
            else (0.998 * margin, 1.002 * margin)
        )
        stable = [mor.is_stable(mor.feedback(mor.with_delay(G, one))) for one in extra]
        assert stable[0] and (oracle.dt or not stable[1])


def entries(G, oracle, rng):
    for i, j in np.ndindex(G.shape):
        close(
            evaluated(structured(structured(G)[i, j]), W)[:, 0, 0],
            oracle.response(W)[:, i, j],
            1e-7,
        )
    assert type(G).__name__ in str(G)


def _has_clear_poles(oracle):
    """Whether no pole is so near the boundary that either side could be meant."""
    return oracle.visible_on_boundary != UNCLEAR


def _is_critical(oracle):
    """Whether the loop comes to -1, where it is ill-posed or on the edge."""
    (L,) = oracle.entries
    top, bottom = table(L.numer), table(L.denom)
    ill_posed = oracle.excess == 0 and np.isclose(top[-1, 0], -bottom[-1, 0])
    return ill_posed or np.abs(1 + np.append(oracle.values, oracle.dc)).min() < 0.01


def time_responses(G, oracle, rng):
    if oracle.advanced:
        with pytest.raises(mor.StructureError, match="low-pass"):
            mor.step_response(G)
        return
    t = np.arange(24) * oracle.dt if oracle.dt else np.linspace(0, 4.83 * oracle.time_unit, 24)
    at, m = [7, 13, 23], G.ninputs
    ramps = [mor.forced_response(G, t, np.outer(u, t), squeeze=False).y for u in np.eye(m)]
    found = mor.impulse_response(G, t).y, mor.step_response(G, t).y, np.stack(ramps, 1)
    for integrations, y in enumerate(found):
        close(
            y[..., at], oracle.in_time(t[at], integrations), 1e-5, floor=max(np.abs(y).max(), 1e-3)
        )
    assert not mor.initial_response(G, t).y.any()


def final_value(G, oracle, rng):
    if oracle.visible_stability != STABLE or oracle.advanced:
        return
    assert np.isfinite(mor.step_response(G).y).all()
    found = np.reshape(mor.step_info(G), oracle.shape)
    for info, final in zip(found.flat, oracle.dc.flat, strict=True):
        close(info["SteadyStateValue"], final, 1e-7)
        assert final == 0 or np.isfinite(info["SettlingTime"])


def sampling(G, oracle, rng):
    if oracle.dt or oracle.excess > 0 or oracle.advanced:
        return
    with suppress(mor.StructureError, UserWarning), warnings.catch_warnings():
        # Without one of these, the samples must be exact.
        warnings.filterwarnings("error", "the sampled model is approx|.* no exact discrete equiv")
        t = np.arange(14) * (Ts := 0.37 * oracle.time_unit)
        y = mor.step_response(structured(G).sample(Ts), t).y
        close(y[..., [5, 13]], oracle.in_time(t[[5, 13]], 1), 1e-6, max(np.abs(y).max(), 1e-3))


METHODS = {
    "balred": mor.balred,
    "matchdc": lambda *args, **options: mor.balred(*args, "matchdc", **options),
    "unstable": mor.unstable_balred,
    "coprime": mor.coprime_balred,
    "lowfreq": lambda *args, **options: mor.lowfreq_balred(*args, epsilon=0.5, **options),
    "krylov": mor.krylov_reduce,
    "h2": mor.h2_reduce,
    "interp": mor.interp_reduce,
}


CLASSICAL = {
    "hankel": mor.hankel_reduce,
    "modal": mor.modal_reduce,
    "modal at DC": lambda *args, **options: mor.modal_reduce(*args, "matchdc", **options),
    "relative": mor.relative_balred,
    "nearly relative": lambda *args, **options: mor.relative_balred(*args, beta=0.1, **options),
    "passive": mor.passive_balred,
    "band": lambda *args, **options: mor.weighted_balred(*args, band=(0.3, 2), **options),
    "weight": lambda *args, **options: mor.weighted_balred(*args, input_weight=2, **options),
    "horizon": lambda *args, **options: mor.weighted_balred(*args, horizon=3, **options),
}


OPTIMAL = {
    "hinf": mor.hinf_reduce,
    "rational": lambda *args, **options: mor.hinf_reduce(*args, rational=True, **options),
    "process": lambda G, order, **options: mor.process_reduce(G, 1 + order % 2, **options),
}


def reductions(G, oracle, rng):
    for name in ("balred", rng.choice(list(METHODS)[1:])):
        _reduce(name, G, oracle, int(rng.integers(structured(G).nstates + 1)))


def classical_reductions(G, oracle, rng):
    for name in rng.choice(list(CLASSICAL), 4, replace=False):
        _reduce(name, G, oracle, int(rng.integers(structured(G).nstates + 1)))


def equivalents(G, oracle, rng):
    if oracle.advanced:
        return
    small = structured(mor.minreal(G))
    close(evaluated(small, W), oracle.response(W), 1e-7)
    if (
        not np.any(getattr(G, "tau", 0))
        and oracle.visible_stability != UNCLEAR
        and not oracle.excess > 0
    ):
        assert mor.is_stable(small) == (oracle.visible_stability == STABLE)
        if G.issiso():
            degree = max(oracle.entries[0].denom.degree(0), 0)
            assert small.nstates <= degree
            if small.nstates < degree:  # a true mode may go only if it shows at no frequency
                exact = oracle.response(omega := oracle.omega[::50])
                assert_allclose(evaluated(small, omega), exact, 1e-7, 1e-12 * np.abs(exact).max())
    for split in (mor.stabsep, lambda G: mor.freqsep(G, 0.77), lambda G: mor.balreal(G)[:1]):
        try:
            parts = split(G)
        except mor.ReductionError as error:
            assert is_listed(error, oracle), error
        else:
            close(sum(evaluated(structured(part), W) for part in parts), oracle.response(W), 1e-6)


def optimal_reductions(G, oracle, rng):
    name = rng.choice(list(OPTIMAL)[: 2 + (G.shape == (1, 1))])
    _reduce(name, G, oracle, int(rng.integers(min(structured(G).nstates, 4) + 1)))


def _reduce(name, G, oracle, order):
    method = (METHODS | CLASSICAL | OPTIMAL)[name]
    try:
        Gr, info = pickle.loads(pickle.dumps(method(G, order, return_info=True)))
    except (mor.ReductionError, mor.StructureError) as error:
        assert is_listed(error, oracle), f"{name} at order {order}: {error}"
    else:
        _check_reduction(oracle, structured(Gr), info)


def _check_reduction(oracle, Gr, info):
    omega = oracle.omega[(oracle.omega > 0.01) & (oracle.omega < 1e3)][::37]
    exact = oracle.response(omega)
    errors = gains(exact - evaluated(Gr, omega)) - 1e-8 * gains(exact) - 1e-10
    if "stochastic" in info.method:  # as large a divisor as any that is tried
        errors /= np.hypot(gains(exact), 0.1)
    elif info._weighting.band:
        errors *= info._weighting.covers(omega)
    bound_on = None if info._proof else info.bound_on  # the method's own
    if bound_on in ("peak", "relative"):
        assert errors.max() <= info.bound, info
    elif bound_on == "dc":
        assert np.linalg.norm(oracle.dc - Gr.dcgain(), 2) <= info.bound + 1e-9, info
    elif bound_on == "coprime":
        full, small = (evaluated(factors, omega) for factors in info.factors)
        assert gains(full - small).max() <= info.bound + 1e-10, info
        N, M = np.split(full, 2, axis=1)
        assert (gains(N - exact @ M) <= 1e-6 * (1 + gains(exact))).all(), info
    elif info.bound_at:
        assert (errors[::40] <= info.bound_at(omega[::40])).all(), info
    elif info.estimate is not None:
        assert errors.max() <= 1.1 * info.estimate, info
    assert info.stable == mor.is_stable(Gr), info
    assert errors.max() <= 1.01 * info.error, info
    assert (info.lower_bound or 0) <= 1.01 * info.error + 1e-10, info
    if bound_on == "peak" and info.bound < gains(exact).max():
        assert info.error <= info.bound * (1 + 1e-6) + 1e-9, info


CHECKS = [
    response,
    copies,
    stability,
    roots,
    norms,
    bandwidth,
    margins,
    margins_against_stability,
    loop_verdicts,
    entries,
    time_responses,
    final_value,
    sampling,
    equivalents,
    reductions,
    classical_reductions,
    optimal_reductions,
]


def run(check, model, oracle, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of pulses and of changed orders
        warnings.simplefilter("error", RuntimeWarning)
        try:
            check(model.sys, oracle, np.random.default_rng(seed))
        except mor.StructureError as error:
            if "eigenvalue problem" not in str(error):  # the documented limit on listing roots
                raise
