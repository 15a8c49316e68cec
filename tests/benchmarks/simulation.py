"""Time responses and frequency sweeps."""

import control as ct
import numpy as np
from measuring import row, timed

import control_mor_ext as mor


def _forced(count):
    t = np.arange(count) * 1e-3
    return timed(lambda: mor.forced_response(mor.examples.gao(), t, np.sin(t)), 3)[0]


def speed():
    short, long = _forced(10_000), _forced(100_000)
    yield row(
        "fractional, 10 states",
        "100,000 steps / 10,000 steps",
        long / short,
        at_most=15,
        detail=f"{long:.2f} s",
    )

    base, s = mor.examples.random_delay(300, 2), 1j * np.geomspace(0.01, 100, 1000)
    A, Ad, B, C, one = base.A0, base.Ad[0], base.B, base.C, np.eye(300)
    ours = timed(lambda: mor.delay_ss(A, Ad, B, C, 0, 1)(s), 3)[0]
    peer = timed(lambda: [C @ np.linalg.solve(x * one - A - np.exp(-x) * Ad, B) for x in s])[0]
    yield row(
        "Random(300, 2), 1,000 frequencies",
        "a solve a point / ours",
        peer / ours,
        at_least=10,
        detail=f"{ours:.2f} s",
    )


def fractional_loop():
    """Each model is built anew, so that nothing is remembered from the run before."""
    s = mor.s
    loops = (
        lambda: (20.5 + 3.7343 * s**1.15) / (0.8 * s**2.2 + 0.5 * s**0.9 + 1),
        lambda: (2 * s + 1) * mor.exp(-0.5 * s) / (s * (s + 1) * (s + 2)),
    )
    for name, task in {
        "step response": lambda L: mor.step_response(mor.feedback(L)),
        "`is_stable`": lambda L: mor.is_stable(mor.feedback(L)),
        "margins": mor.stability_margins,
        "H2 norm": lambda L: mor.norm(mor.feedback(L)),
        "peak gain": lambda L: mor.norm(mor.feedback(L), "inf"),
    }.items():
        ours, peer = (timed(lambda L=loop, task=task: task(L()), 7)[0] for loop in loops)
        detail = f"{1e3 * ours:.0f} ms"
        yield row(
            "Podlubny's loop",
            f"{name}: time / that of a delay loop",
            ours / peer,
            at_most=10,
            detail=detail,
        )


def small_loop():
    """A PI loop round a dead time is built anew for each call. The peer has its Padé model."""
    plant, controller = ct.tf(2, [40, 54, 15, 1]), ct.tf([0.8, 0.08], [1, 0])
    L = ct.ss(plant * ct.tf(*ct.pade(1, 5)) * controller)
    T = ct.feedback(L, 1)
    S = 1 - T

    def loop():
        return mor.with_delay(plant, 1.0) * controller

    calls = {
        "margin": (lambda: mor.margin(loop()), lambda: ct.margin(L), 10),
        "step_response": (
            lambda: mor.step_response(mor.feedback(loop(), 1)),
            lambda: ct.step_response(T),
            3,
        ),
        "step_info": (lambda: mor.step_info(mor.feedback(loop(), 1)), lambda: ct.step_info(T), 5),
        "norm": (lambda: mor.norm(mor.feedback(1, loop()), "inf"), lambda: ct.norm(S, "inf"), 12),
    }
    for name, (ours, peer, limit) in calls.items():
        ours, peer = (timed(call, 20)[0] for call in (ours, peer))
        measure, detail = "time / python-control on a Padé model", f"{1e3 * ours:.0f} ms"
        yield row(f"PI loop, `{name}`", measure, ours / peer, at_most=limit, detail=detail)
