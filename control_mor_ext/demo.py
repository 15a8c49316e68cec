"""The papers' systems, reduced, as a table."""

from collections.abc import Iterator
from typing import Any

from . import examples
from .analysis.frequency.norms import norm
from .models.laplace import s
from .reduction.balanced.unstable import unstable_balred
from .reduction.balred import balred
from .reduction.delay.coprime import coprime_balred
from .reduction.delay.lowfreq import lowfreq_balred
from .reduction.moments.krylov import krylov_reduce
from .reduction.optimal.h2 import h2_reduce
from .reduction.optimal.hinf import hinf_reduce
from .reduction.optimal.process import process_reduce

_LINE = "{:<12} {:<18} {:<16} {:>7} {:>10} {:>10}  {}"


def table() -> Iterator[str]:
    """The lines of the table. Each error is measured on the two models, apart from the bound."""
    yield _LINE.format("paper", "model", "function", "order", "error", "bound", "error measured")
    for paper, model, function, full, info, error, bound, measure in _rows():
        order, limit = (
            f"{full.nstates} -> {info.order}",
            "none" if bound is None else f"{bound:.4g}",
        )
        yield _LINE.format(paper, model, function, order, f"{error:.4g}", limit, measure)


def _rows() -> Iterator[tuple[Any, ...]]:
    G = examples.yang()
    Gr, info = unstable_balred(G, 3, return_info=True)
    error = norm(G - Gr, "inf")
    yield "Yang et al.", "unstable discrete", "unstable_balred", G, info, error, info.bound, "peak"

    G = examples.zhang_bai()
    Gr, info = h2_reduce(G, 2, input="sine", omega=1, return_info=True)
    yield "Zhang, Bai", "sine input", "h2_reduce", G, info, info.cost, None, "energy J"

    G = examples.gao()
    Gr, info = krylov_reduce(G, 4, return_info=True)
    error = abs(G(10j) - Gr(10j))
    assert info.bound_at is not None
    yield "Gao", "fractional", "krylov_reduce", G, info, error, info.bound_at(10), "at 10 rad/s"

    G = examples.yoo()
    Gr, info = coprime_balred(G, 3, return_info=True)
    assert info.factors is not None
    error = norm(info.factors[0] - info.factors[1], "inf")
    yield "Yoo", "unstable delay", "coprime_balred", G, info, error, info.bound, "factors' peak"

    G = examples.du_ding()
    Gr, info = lowfreq_balred(G, 1, epsilon=0.1, return_info=True)
    error = abs(G.dcgain() - Gr.dcgain())
    yield "Du, Ding", "discrete delay", "lowfreq_balred", G, info, error, info.bound, "at DC"
    Gr, info = balred(G, 3, return_info=True)
    yield "Suh", "discrete delay", "balred", G, info, norm(G - Gr, "inf"), info.bound, "peak"
    Gr, info = hinf_reduce(G, 3, return_info=True)
    yield "", "the same, optimal", "hinf_reduce", G, info, norm(G - Gr, "inf"), None, "peak"

    G = 1 / (s + 1) ** 4
    for paper, model, method in (
        ("Skogestad", "half rule", "half_rule"),
        ("", "the same, optimal", "optimal"),
    ):
        Gr, info = process_reduce(G, 2, method, return_info=True)
        yield paper, model, "process_reduce", G, info, norm(G - Gr, "inf"), None, "peak"
