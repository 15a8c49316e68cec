"""The time of a proven bound, against that of the reduction that it is for."""

from functools import partial

from measuring import data_models, row, timed
from networks.models import consensus, platoon

import control_mor_ext as mor


def _pi_loop():
    return mor.feedback((0.3 + 0.1 / mor.s) * mor.exp(-mor.s) / (mor.s + 1) ** 5)


def _cases():
    yield "A PI loop with dead time", _pi_loop, 3
    yield "Consensus(7)", partial(consensus, 7, 0.15), 6
    yield "Platoon(20)", partial(platoon, 20, 0.05, 1), 12
    yield "Rod(100)", partial(mor.examples.rod, 100), 6
    yield "Random(200, 4)", partial(mor.examples.random_delay, 200, 4), 10
    for name, tau, order in ("build", 0.1, 10), ("heat-cont", 1, 5):
        for G in data_models(name).values():
            yield f"The delayed loop on {name}", partial(mor.examples.delayed_loop, G, tau), order


def _against_balred(name, build, order, limits):
    """Each call gets new models, so that nothing is remembered."""
    peer, (Gr, info) = timed(partial(mor.balred, build(), order, return_info=True))
    tau = Gr.tau[0]
    for label, tau_range, limit in zip(
        ("", ", τ ± 20%"), (None, (0.8 * tau, 1.2 * tau)), limits, strict=False
    ):
        ours, bound = timed(partial(mor.error_bound, build(), 1 * Gr, tau_range=tau_range))
        detail = f"{ours:.2f} s; {bound / info.error:.3f} times the error at its own delay"
        yield row(
            name + label,
            "`error_bound`: time / `balred`",
            ours / peer,
            at_most=limit,
            detail=detail,
        )


def speed():
    mor.error_bound(G := _pi_loop(), mor.balred(G, 3))  # the first call imports
    for name, build, order in _cases():
        yield from _against_balred(name, build, order, (5, 20))


def large():
    yield from _against_balred(
        "Random(1000, 4)", partial(mor.examples.random_delay, 1000, 4), 10, [10]
    )
