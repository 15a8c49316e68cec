"""`fit`, and `hinf_reduce` on samples, against the plants that made the samples."""

import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import adjusting, data_file, evaluated, gains, random_plain

import control_mor_ext as mor
from control_mor_ext import exp, s

OMEGA = np.geomspace(0.02, 50, 90)
BOTH = pytest.mark.parametrize("method", [mor.fit, mor.hinf_reduce])


def samples(G, omega=OMEGA, noise=0.0, seed=0):
    values, rng = evaluated(G, omega).transpose(1, 2, 0), np.random.default_rng(seed)
    values = values + noise * rng.standard_normal((*values.shape, 2)) @ [1, 1j] / 2**0.5
    return ct.frd(values, omega, dt=G.dt)


def true_error(G, Gr, omega):
    return gains(evaluated(G, omega) - evaluated(Gr, omega)).max()


def noisy_plant(seed):
    """Lags and resonances well inside the band, with a peak gain of one; and the noise."""
    rng = np.random.default_rng(seed)
    G = ct.ss([], [], [], 0, 0)
    for _ in range(rng.integers(1, 4)):
        w, size = 10 ** rng.uniform(-0.7, 0.9), rng.uniform(0.3, 1) * rng.choice([-1, 1])
        damping = rng.uniform(0.05, 0.7)
        lag = rng.random() < 0.4
        G += (
            ct.tf(size * w, [1, w])
            if lag
            else ct.tf(2 * damping * size * w**2, [1, 2 * damping * w, w**2])
        )
    return G * (1 / np.abs(G(1j * OMEGA)).max()), 10 ** rng.uniform(-3, -1.5)


@BOTH
@pytest.mark.parametrize("count", [6, pytest.param(100, marks=pytest.mark.slow)])
def test_nothing_hides_between_or_beyond_noisy_samples(method, count):
    everywhere, failures = np.append(0, np.geomspace(1e-5, 500, 4000)), 0
    for seed in range(count):
        G, noise = noisy_plant(seed)
        with adjusting():
            Gr = method(samples(G, noise=noise, seed=seed), (1 + seed % 3) * G.nstates)
        failures += true_error(G, Gr, everywhere) > 5 * noise
    assert failures <= count // 50


@BOTH
def test_a_noisy_process_gets_a_lower_order_and_a_warning(method):
    G = 0.6 * exp(-15 * s) / ((150 * s + 1) * (20 * s + 1))
    for seed in range(3):
        with pytest.warns(mor.ReductionWarning, match="more than the data support"):
            Gr = method(samples(G, np.geomspace(1e-4, 1, 80), 0.006, seed), 6)
        assert true_error(G, Gr, np.append(0, np.geomspace(1e-6, 10, 1000))) < 5 * 0.006


@given(
    seed=st.integers(0, 1000), dt=st.sampled_from([0, 0.05]), unit=st.sampled_from([1e-6, 1, 1e7])
)
def test_exact_samples_give_the_plant_back_in_any_units(seed, dt, unit):
    G = random_plain(seed, 5, dt)
    G = G if dt else ct.ss(G.A * unit, G.B * unit, G.C / unit, G.D / unit)
    omega = OMEGA * (1 if dt else unit)
    Gr, info = mor.fit(samples(G, omega), 5, return_info=True)
    assert (Gr.dt, info.stable) == (dt, True)
    assert true_error(G, Gr, 1.1 * omega) < 1e-7 * gains(evaluated(G, omega)).max()


@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (2, 3), (3, 3)])
def test_the_order_of_a_matrix_counts_states(shape):
    rng = np.random.default_rng(0)
    A = (
        np.diag([-0.1, -0.1, -2, -2, -2, -7])
        + np.diag([1, 0, 0, 0, 0], 1)
        - np.diag([1, 0, 0, 0, 0], -1)
    )
    A[2:5, 2:5] += np.diag([0, 1.5, -1.5]) * (min(shape) < 3)
    G = ct.ss(A, rng.standard_normal((6, shape[1])), rng.standard_normal((shape[0], 6)), 0)
    Gr = mor.fit(samples(G, noise=1e-4), 6, feedthrough=False)
    assert (Gr.nstates, Gr.D.any()) == (6, False)
    assert true_error(G, Gr, 1.1 * OMEGA) < 5e-4


@BOTH
def test_the_report_has_the_misfits(method):
    data = samples(1 / (s + 1) ** 4 + 0.1, noise=1e-3)
    Gr, info = pickle.loads(pickle.dumps(method(data, 2, relative=True, return_info=True)))
    misfit = np.abs(Gr(1j * OMEGA) / data.frdata[0, 0] - 1)
    assert info.error == pytest.approx(misfit.max())
    assert info.cost == pytest.approx(np.mean(misfit**2) ** 0.5)


@given(seed=st.integers(0, 1000), relative=st.booleans())
def test_the_peak_misfit_of_hinf_reduce_is_never_larger(seed, relative):
    G, noise = noisy_plant(seed)
    data = samples(G + 2, noise=noise, seed=seed)
    with adjusting():
        least, peak = (
            f(data, 2, relative=relative, return_info=True)[1] for f in (mor.fit, mor.hinf_reduce)
        )
    assert peak.error <= least.error * (1 + 1e-9)


STAGE = 1 / (2 * s**2) + 0.4 / (s**2 + 16 * s + 400**2) - 0.3 / (s**2 + 33 * s + 1100**2)


@BOTH
def test_a_relative_fit_over_many_decades_is_exact_and_warns_of_its_gain(method):
    with pytest.warns(mor.ReductionWarning, match="far above.*integrators"):
        info = method(
            samples(STAGE, np.geomspace(1, 3000, 300)), 6, relative=True, return_info=True
        )[1]
    assert info.error < 1e-10


@pytest.mark.parametrize("dt", [0, 1e-3])
def test_integrators_are_exact(dt):
    G = STAGE.sample(dt) if dt else STAGE
    Gr, info = mor.fit(
        samples(G, np.geomspace(1, 3000, 300)), 6, relative=True, integrators=2, return_info=True
    )
    assert (np.linalg.eigvals(Gr.A) == bool(dt)).sum() == 2
    assert info.error < 1e-6


@pytest.mark.parametrize("delay", [0.05, 2.0, 30.0])
def test_a_dead_time_is_found_and_kept(delay):
    data = samples(exp(-delay * s) * (s + 2) / (s**2 + 0.6 * s + 1), noise=1e-3)
    found, known = (mor.fit(data, 2, dead_time=given) for given in ("auto", delay))
    assert found.tau == pytest.approx(delay, abs=5e-3)
    assert known.tau == delay
    assert_allclose(np.abs(found.poles()), 1, atol=3e-3)


def test_the_dead_time_of_discrete_data_is_in_samples():
    G = mor.with_delay(ct.tf([1, 0.2], [1, -0.5], 0.05), 7)
    assert mor.fit(samples(G, noise=1e-3), 1, dead_time="auto").tau == 7
    assert mor.fit(samples(G), 1, dead_time=7).poles().max() == pytest.approx(0.5)


def test_unstable_models_come_on_request():
    data = samples(1 / ((s - 1) * (s + 3)))
    assert_allclose(np.sort(mor.fit(data, 2, stable=False).poles().real), [-3, 1])
    with adjusting():
        assert mor.is_stable(mor.fit(data, 2))


def test_a_weight_of_zero_leaves_a_sample_out():
    data, weight = samples(1 / (s + 1)), np.ones(len(OMEGA))
    data.frdata[0, 0, 40], weight[40] = 50, 0
    assert mor.fit(data, 1, weight=weight).poles() == pytest.approx(-1)


def test_a_function_is_sampled_and_tol_is_met_between_the_samples():
    def diffusion(s):
        return np.tanh(np.sqrt(s)) / np.sqrt(s)

    Gr, points = mor.fit(diffusion, tol=1e-5, band=(0, 1e3)), 1j * np.geomspace(1e-6, 1e3, 3000)
    assert np.abs(Gr(points) - diffusion(points)).max() <= 1.1e-5
    assert Gr.poles().real.max() == pytest.approx(-(np.pi**2) / 4, rel=1e-4)
    assert [one.nstates for one in mor.fit(diffusion, [2, 4], band=(0.1, 1e3))] == [2, 4]


@BOTH
def test_samples_as_people_have_them(method):
    omega = np.array([5, 0, 2, 2, 9, 1, 0, 30, 14, 3])
    data = ct.frd((1 / (1j * omega + 2)).astype(np.complex64), omega)
    before = data.frdata.copy()
    assert method(data, 1).poles() == pytest.approx(-2, rel=1e-5)
    assert (data.frdata == before).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda data: mor.fit(ct.frd([1, np.nan, 2, 3, 4], [1, 2, 3, 4, 5]), 1), "NaN"),
        (lambda data: mor.fit(data, 200), "too few samples for order 200"),
        (lambda data: mor.fit(data, 1, band=(1, 1.01)), "too few samples within band"),
        (lambda data: mor.fit(data, 1, weight=[1, 2]), "one value for each"),
        (lambda data: mor.fit(data, 1, dead_time=-1), "negative"),
        (lambda data: mor.fit(np.sqrt, 1), "finite band"),
        (lambda data: mor.fit([1, 2, 3], 1), "ct.frd"),
        (lambda data: mor.balred(data, 1), "mor.fit"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(samples(1 / (s + 1)))


@pytest.mark.parametrize(("name", "plain"), [("Pv", 0.227), ("Pp", 0.134)])
def test_the_measured_stage_beats_plain_vector_fitting(name, plain):
    pytest.importorskip("matio")
    data = mor.load(data_file("matlab/zpk_and_frd"), f"frf.{name}")[0, 0]
    with adjusting():
        assert mor.fit(data, 8, relative=True, band=(6, 1500), return_info=True)[1].cost <= plain


def test_the_measured_four_port():
    network = pytest.importorskip("skrf").Network(str(data_file("Agilent_E5071B", ".s4p")))
    Gr = mor.fit(ct.frd(network.s.transpose(1, 2, 0), 2 * np.pi * network.f), 80)
    assert gains(evaluated(Gr, 2 * np.pi * network.f) - network.s).max() <= 0.041


@pytest.mark.parametrize(("rows", "columns"), [(1e10, 1), (1, 1e-10), (1e8, 1e8)])
def test_a_relative_fit_in_any_units(rows, columns):
    lags = np.array([[16.7, 21], [10.9, 14.4]])[:, :, None]
    gain = np.array([[12.8, -18.9], [6.6, -19.4]]) * np.outer([rows, 1], [1, columns])
    omega, rng = np.geomspace(0.003, 3, 100), np.random.default_rng(0)
    exact = gain[:, :, None] / (1j * omega * lags + 1)
    data = ct.frd(exact * (1 + 0.01 * rng.standard_normal(exact.shape)), omega)
    G, info = mor.fit(data, 4, relative=True, return_info=True)
    assert G.nstates == 4
    assert_allclose(info.cost, 0.01, rtol=0.1)
    assert_allclose(G(1j * omega), exact, rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*more than the data support")
@pytest.mark.parametrize("order", [3, 7])
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("bad", [20, 90, 120])
def test_a_bad_sample_is_left_out(order, noise, bad):
    G, omega = 4 / ((s + 1) * (s**2 + s + 4)), np.geomspace(0.01, 100, 200)
    values = G(1j * omega) + noise * np.random.default_rng(bad).standard_normal(200)
    values[bad] *= 1.2
    with pytest.warns(mor.ReductionWarning, match=f"leaves out .* {omega[bad]:.4g} rad/s"):
        small = mor.fit(ct.frd(values, omega), order)
    assert small.nstates == 3
    assert mor.norm(small - G, "inf") < noise + 1e-8


@pytest.mark.parametrize(("bad", "factor"), [(30, 0.05), (60, 0.02), (100, 0.001)])
def test_a_dropout_does_not_outweigh_a_relative_fit(bad, factor):
    G, omega = (4 * s + 8) / ((3 * s + 1) * (s**2 + 0.8 * s + 16)), np.geomspace(0.03, 100, 160)
    values = G(1j * omega) * (1 + 0.01 * np.random.default_rng(bad).standard_normal(160))
    values[bad] *= factor
    with pytest.warns(mor.ReductionWarning, match=f"leaves out .* {omega[bad]:.4g} rad/s"):
        small = mor.fit(ct.frd(values, omega), 3, relative=True)
    assert np.abs(small(1j * omega) / G(1j * omega) - 1).max() < 0.01


def test_a_true_notch_on_one_sample_stays_in_a_relative_fit():
    omega = np.geomspace(0.03, 100, 160)
    G = (s**2 + 0.002 * s + omega[70] ** 2) / ((s + 1) * (s**2 + s + 4))
    values = G(1j * omega) * (1 + 0.01 * np.random.default_rng(0).standard_normal(160))
    small = mor.fit(ct.frd(values, omega), 3, relative=True)
    assert np.abs(small(1j * omega) / G(1j * omega) - 1).max() < 0.03


def test_a_sharp_resonance_on_one_sample_is_kept():
    omega = np.geomspace(0.01, 100, 200)
    G = 1 / (s + 1) + 0.001 / (s**2 + 0.002 * s + omega[110] ** 2)
    small = mor.fit(ct.frd(G(1j * omega), omega), 3)
    assert mor.norm(small - G, "inf") < 1e-6


@pytest.mark.parametrize("options", [{}, {"relative": True}, {"feedthrough": False}])
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3)])
def test_a_given_dc_gain_is_kept(options, dt, shape):
    rng, omega = np.random.default_rng(0), np.geomspace(0.3, 30, 80)
    B, C = rng.normal(size=(2, shape[1])), rng.normal(size=(shape[0], 2))
    G = ct.ss([[-1, 2], [-2, -1]], B, C, 0)
    G = G.sample(dt) if dt else G
    exact = evaluated(G, omega).transpose(1, 2, 0)
    data = ct.frd(exact * (1 + 0.02 * rng.standard_normal(exact.shape)), omega, dt=dt)
    small = mor.fit(data, 2, dcgain=G.dcgain(), **options)
    assert_allclose(small.dcgain(), G.dcgain(), rtol=1e-8)
    assert mor.norm(small - G, "inf") < 0.02 * mor.norm(G, "inf")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dead_time": True}, "'auto'"),
        ({"dcgain": 1, "integrators": 1}, "no finite dcgain"),
        ({"dcgain": [1, 2]}, "dcgain has shape"),
    ],
)
def test_options_that_make_no_sense(options, cause):
    with pytest.raises(ValueError, match=cause):
        mor.fit(samples(1 / (s + 1)), 2, **options)
