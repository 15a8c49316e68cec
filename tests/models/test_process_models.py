"""Matrices of dead-time entries, their quotients and samples, and block diagrams."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_response, evaluated, one_of_each, random_plain, seeds, wood_berry

import control_mor_ext as mor

s, W = mor.s, np.array([0.03, 0.4, 1.7])
COLUMN, K, T, L = wood_berry()


def late(sys, delay):
    return mor.with_delay(sys, delay)


def test_the_column_is_the_same_typed_in_either_way():
    typed = mor.combine(
        [[K[i, j] * mor.exp(-L[i, j] * s) / (T[i, j] * s + 1) for j in (0, 1)] for i in (0, 1)]
    )
    jw = 1j * W[:, None, None]
    for G in (COLUMN, typed):
        assert_allclose(evaluated(G, W), K * np.exp(-jw * L) / (T * jw + 1))
        entry = G[1, 0]
        assert (G.nstates, entry.nstates, entry.tau.tolist(), entry.input_delay) == (4, 1, [7], 7)
        assert "6.6 exp(-7 s)\n  -------------\n    10.9 s + 1" in str(G)
        assert "From u[0] to y[1]" in G._repr_html_()
    assert "z^-7" in str(COLUMN.sample(1))


@given(seeds, st.sampled_from([0, 0.1]))
def test_any_model_takes_a_delay_for_each_entry(seed, dt):
    G, rng = random_plain(seed, dt=dt), np.random.default_rng(seed)
    lags = rng.integers(0, 4, G.shape)
    factors = np.exp(-1j * W[:, None, None] * (lags + 1) * (dt or 1))
    assert_allclose(evaluated(mor.with_delay(G, 1, io_delay=lags), W), evaluated(G, W) * factors)
    separable = np.add.outer(rng.integers(0, 4, G.noutputs), rng.integers(0, 4, G.ninputs))
    assert mor.with_delay(G, io_delay=separable).nstates == G.nstates


def test_copied_states_hide_no_unstable_mode():
    G = ct.ss([[0, 1], [1, 0]], np.eye(2), [[1, 1], [1, -1]], 0)  # only y[0] sees the pole at 1
    assert (mor.with_delay(G, io_delay=[[1, 0], [0, 2]]).poles().real > 0).sum() == 1


def test_an_entry_without_a_delay_is_plain():
    G = mor.combine([[late(ct.tf(1, [1, 1]), 1), 0], [ct.tf([1, 2, 1], [1, 3]), ct.tf(1, [1, 2])]])
    assert (G[1, 1].nstates, G[0, 1].nstates, G[0, 0].nstates) == (1, 0, 1)
    assert not isinstance(G[1, :], mor.DelayStateSpace)
    assert type(mor.combine([[ct.tf(1, [1, 1]), 0], [0, 2]])) is ct.TransferFunction
    assert mor.combine([[COLUMN, 0], [0, 1 / (s**0.5 + 1)]]).shape == (3, 3)


def test_the_decoupler_is_a_lead_lag_with_a_dead_time():
    decoupler = COLUMN[0, 1] / COLUMN[0, 0]
    assert (decoupler.nstates, decoupler.input_delay + decoupler.output_delay) == (1, 2)
    assert_same_response(decoupler, -18.9 / 12.8 * mor.exp(-2 * s) * (16.7 * s + 1) / (21 * s + 1))
    with pytest.raises(ValueError, match=r"not causal.*negative delay of 2"):
        COLUMN[0, 0] / COLUMN[0, 1]


def quotients():
    lag, ramp = ct.tf(1, [2, 1]), ct.tf(3, [1, 1, 0])
    return {
        "matrix by entry": (COLUMN, COLUMN[0, 0]),
        "sum of delays": (late(lag, 2) + late(ramp, 3), late(lag, 1)),
        "shared integrator": (late(ramp * lag, 2), mor.with_delay(ramp, 0, 1)),
        "improper": (late(lag, 2), late(ramp, 2)),
        "formula": (late(lag, 2), mor.exp(-s) / (s + 3)),
        "fractional": (late(ramp, 2), late(mor.fractional_tf(1, [1, 1], 0.5), 1)),
        "loop": (mor.feedback(late(lag, 1)) * late(lag, 0.3), late(lag, 0.1)),
        "by a loop": (late(lag * lag, 1), mor.feedback(lag, late(lag, 1))),
        "delay between blocks": (late(ramp, 3), late(lag, 1) * ramp),
        "two delays in a chain": (late(ramp, 3), late(lag, 1) * late(lag, 1)),
        "by a sum": (late(lag, 1), late(lag, 1) + late(ramp, 3)),
        "loop by its plant": (mor.feedback(late(lag, 1)), late(lag, 1)),
        "by a closed loop": (late(lag * lag, 2), mor.feedback(late(lag, 1))),
        "interaction": (COLUMN[0, 1] * COLUMN[1, 0], COLUMN[0, 0] * COLUMN[1, 1]),
        "discrete chain": (late(ramp, 4).sample(1), late(lag, 1).sample(1) * lag.sample(1)),
        "fractional chain": (late(ramp, 2), late(lag, 1) * mor.fractional_tf(1, [1, 1], 0.5)),
        "diagonal": (COLUMN, mor.append(late(lag, 1), late(ramp, 3))),
        "discrete": (late(lag, 2.5).sample(1), late(ramp, 0.3).sample(1)),
        "looks ahead": (late(lag.sample(1), 3), late(lag.sample(1) ** 2, 1)),
    }


@pytest.mark.parametrize("name", quotients())
def test_a_causal_quotient_is_exact(name, tmp_path):
    top, bottom = quotients()[name]
    divisor = evaluated(bottom, W) * (np.eye(top.ninputs) if bottom.issiso() else 1)
    mor.save(tmp_path / "quotient.mat", top / bottom)
    for G in (top / bottom, mor.load(tmp_path / "quotient.mat")):
        assert_allclose(evaluated(G, W), evaluated(top, W) @ np.linalg.inv(divisor), rtol=1e-8)
    if name in ("shared integrator", "looks ahead"):
        assert mor.is_stable(top / bottom)
        assert np.isfinite(mor.step_response(top / bottom, 5).y).all()


@pytest.mark.parametrize("Ts", [1, 2, 0.7])
def test_the_column_is_sampled_exactly(Ts):
    t = np.arange(30) * Ts
    expected = K[..., None] * -np.expm1(-np.maximum(t - L[..., None], 0) / T[..., None])
    assert_allclose(mor.step_response(COLUMN.sample(Ts), t).y, expected, atol=1e-10)
    assert COLUMN.sample(Ts).nstates == 4


@given(seeds, st.sampled_from(["zoh", "foh", "impulse"]))
def test_holds_are_exact_for_parts_of_a_sample(seed, method):
    rng, G, Ts = np.random.default_rng(seed), random_plain(seed, 3), 0.4
    G = ct.ss(G.A, G.B, G.C, G.D * (method != "impulse"))
    before, after, each = (
        0.1 * rng.integers(0, 9, size) for size in (G.ninputs, G.noutputs, G.shape)
    )
    found = mor.with_delay(G, before, after, io_delay=each * (seed % 2)).sample(Ts, method)
    # Every delay is a whole number of quarter samples, so a plain fine simulation is exact.
    fine = np.arange(48) * 0.1
    signal = {"zoh": ct.step_response, "impulse": ct.impulse_response}.get(method)
    y = signal(G, fine).y if signal else ct.step_response(G * ct.ss(0, 1, 1, 0), fine).y
    lags = np.rint(10 * (np.add.outer(after, before) + each * (seed % 2))).astype(int)
    k = np.arange(12)
    u = {"zoh": k**0, "foh": k * Ts, "impulse": (k == 0) / Ts}[method]
    for i, j in np.ndindex(G.shape):
        ours = mor.forced_response(found[i, j], k * Ts, u).outputs
        assert_allclose(ours, np.pad(y[i, j], (lags[i, j], 0))[:48:4], atol=1e-8)


def test_delays_between_blocks_are_sampled_without_hidden_modes():
    first, second = ct.ss(0.2, 1, 1, 0), ct.ss(-1, 1, 1, 0.5)
    G, t = late(ct.ss([], [], [], 1), 0.1) * (1 + late(second, 0.25)) * first, np.arange(20) * 0.2
    sampled = G.sample(0.2)
    assert_allclose(
        mor.step_response(sampled, t).outputs, mor.step_response(G, t).outputs, atol=1e-6
    )
    assert sampled.nstates == 2
    with pytest.warns(UserWarning, match="the sampled model is approximate"):
        mor.feedback(G).sample(0.2)


def named(sys, inputs, outputs, name=None):
    copy = sys.copy(name=name)
    copy.update_names(inputs=inputs, outputs=outputs)
    return copy


def unity_loop(P, C):
    return [
        named(P, "u", "y", "P"),
        named(C, "e", "u", "C"),
        ct.summing_junction(["r", "-y"], "e", name="sum"),
    ]


@pytest.mark.parametrize("name", one_of_each())
def test_a_diagram_and_an_lft_are_exact_for_every_class(name):
    P = one_of_each()[name]
    C = ct.tf([1, 0.2], [1, 0.5], P.dt)
    plant, controller = evaluated(P, W), evaluated(C, W)
    expected = np.concatenate([plant, plant**0], axis=1) * controller / (1 + plant * controller)
    joined = mor.interconnect(unity_loop(P, C), inputs="r", outputs=["y", "u"])
    assert (joined.input_labels, joined.output_labels) == (["r"], ["y", "u"])
    generalised = mor.combine([[0, P], [0, 1], [1, -P]])
    for found in (joined, mor.lft(generalised, C), generalised.lft(C)):
        assert_allclose(evaluated(found, W), expected)


@given(seeds)
def test_plain_diagrams_agree_with_python_control(seed):
    rng = np.random.default_rng(seed)
    P = ct.ss(
        *ct.ssdata(random_plain(seed, 4))[:1],
        rng.standard_normal((4, 2)),
        rng.standard_normal((2, 4)),
        0,
        inputs=["u[0]", "u[1]"],
        outputs=["y[0]", "y[1]"],
        name="P",
    )
    C = ct.ss(
        -1,
        [[1, 2]],
        [1, -1],
        rng.standard_normal((2, 2)),
        inputs=["e[0]", "e[1]"],
        outputs=["u[0]", "u[1]"],
        name="C",
    )
    total = ct.summing_junction(["r", "-y"], "e", dimension=2, name="sum")
    for blocks, options in (
        ([P, C, total], {"inputs": "r", "outputs": ["y", "e"]}),
        (
            [P, C],
            {
                "connections": [["P.u", "C.u"], ["C.e", "-P.y"]],
                "inplist": "C.e",
                "outlist": [("P", 0, 2.0), "P.u[1]"],
            },
        ),
        ([P, C], {"inputs": ["e[0]"], "outputs": ["y[0]"], "add_unused": True}),
    ):
        ours = mor.interconnect(blocks, **options)
        theirs = ct.interconnect(blocks, **options)
        assert_same_response(ours, ct.ss(theirs), 1e-7)
        assert (ours.input_labels, ours.output_labels, ours.state_labels) == (
            theirs.input_labels,
            theirs.output_labels,
            theirs.state_labels,
        )
    assert_same_response(mor.lft(P, C, 1, 1), P.lft(C, 1, 1))


def test_an_algebraic_loop_with_a_solution_is_solved():
    found = mor.interconnect(
        unity_loop(ct.tf([1, 2], [1, 1]), ct.tf(3, 1)), inputs="r", outputs="y"
    )
    assert_same_response(found, ct.feedback(ct.tf([3, 6], [1, 1])))


def mistakes():
    P, C, total = unity_loop(COLUMN[0, 0], ct.tf(1, 1))
    return {
        "the input 'u' of block P is not connected": [P, named(C, "e", "v"), total],
        "'y' is named twice.*P and of Q": [P, named(P, "u", "y", "Q"), C, total],
        "algebraic loop through.*'u' of P.*ill-posed": unity_loop(P + 1, -C),
        "the input 'u2' of block column": [
            named(COLUMN, ["u", "u2"], ["y", "y2"], "column"),
            C,
            total,
        ],
        "timebases": [P, named(ct.tf(1, [1, 0], 0.1), "e", "u"), total],
    }


@pytest.mark.parametrize("words", mistakes())
def test_mistakes_in_a_diagram_are_named(words):
    with pytest.raises(ValueError, match=words):
        mor.interconnect(mistakes()[words], inputs="r", outputs="y")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mor.combine([[COLUMN, COLUMN[0, 0]]]), r"block \[0\]\[1\] has the wrong size"),
        (lambda: mor.combine([[COLUMN], [COLUMN[0, 0]]]), "row 1 has the wrong size"),
        (lambda: mor.with_delay(COLUMN, io_delay=[1, 2]), r"io_delay has shape \(2,\)"),
        (lambda: mor.with_delay(COLUMN, io_delay=-L), "negative delay"),
        (lambda: mor.lft(COLUMN, 1, nu=2), "nu is 2"),
        (lambda: mor.lft(COLUMN + np.eye(2), 1), "ill-posed"),
    ],
)
def test_blocks_of_the_wrong_size_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
