"""Text and HTML for models."""

import re
from collections import Counter
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...realization.rational.ratio_of_sums import Sum, Term
from ..symbolic.connections import Connection, Loop
from ..symbolic.formula import Formula

_MOST_LABELS, _MOST_ROWS, _MOST_TERMS = 12, 12, 6


def as_text(title: str, facts: dict[str, Any], matrices: dict[str, Any]) -> str:
    """A heading, one fact a line, and the matrices."""
    lines = [title, *(f"{name}: {value}" for name, value in facts.items())]
    blocks = [
        f"{name}:\n\n{M}" if isinstance(M, str) else f"{name} = {_matrix(M, len(name) + 3)}"
        for name, M in matrices.items()
    ]
    return "\n\n".join(["\n".join(lines), *blocks])


def as_html(title: str, facts: dict[str, Any], matrices: dict[str, Any]) -> str:
    """The same as a table, for notebooks."""
    cells = {name: escape(str(value)) for name, value in facts.items()}
    cells |= {name: f"<pre>{escape(_matrix(M, 0))}</pre>" for name, M in matrices.items()}
    rows = "".join(
        f'<tr><th style="text-align:right">{escape(name)}</th>'
        f'<td style="text-align:left">{cell}</td></tr>'
        for name, cell in cells.items()
    )
    return f"<table><caption><b>{escape(title)}</b></caption>{rows}</table>"


def labels(names: list[str]) -> str:
    """A list of labels, shortened if it is long."""
    if len(names) <= _MOST_LABELS:
        return str(names)
    return f"[{names[0]!r}, {names[1]!r}, ..., {names[-1]!r}]"


def _matrix(M: Any, indent: int) -> str:
    if isinstance(M, str):
        return M
    if sp.issparse(M):
        return f"<sparse {M.shape[0]} x {M.shape[1]}, {M.nnz} nonzeros>"
    if max(M.shape) > _MOST_ROWS:
        return f"<dense {M.shape[0]} x {M.shape[1]}>"
    return np.array2string(M + 0.0, precision=5, max_line_width=120, prefix=" " * indent)


def as_fraction(formula: Formula, discrete: bool = False) -> str:
    """A formula with its numerator over its denominator."""
    top, bottom = _sides(formula, discrete)
    width = max(len(top), len(bottom))
    lines = [top] if bottom == "1" else [top, "-" * width, bottom]
    return "\n".join(f"  {line.center(width)}".rstrip() for line in lines)


def as_latex(formula: Formula) -> str:
    """A formula for a notebook to typeset."""
    top, bottom = map(_typeset, _sides(formula))
    return f"\n\n$${top}$$" if bottom == "1" else f"\n\n$$\\dfrac{{{top}}}{{{bottom}}}$$"


def _typeset(text: str) -> str:
    text = re.sub(r"\^([-+\de.]+)", r"^{\1}", text)
    text = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return re.sub(r"exp\(([^()]*)\)", r"e^{\1}", text)


def as_line(formula: Formula, discrete: bool = False) -> str:
    """A formula in one line."""
    top, bottom = _sides(formula, discrete)
    return top if bottom == "1" else f"({top}) / ({bottom})"


def _sides(formula: Formula, discrete: bool = False) -> tuple[str, str]:
    if discrete:
        power = formula.zeros - formula.poles - formula.delay
        top, bottom = _sides(replace(formula, zeros=power, poles=0.0, delay=0.0))
        return top.replace("s", "z"), bottom.replace("s", "z")
    above = [*map(_sum, formula.above), *map(_connection, formula.connections)]
    top = _product(Term(formula.gain, formula.zeros, formula.delay), above)
    return top, _product(Term(1, formula.poles, 0), list(map(_sum, formula.below)))


def _connection(connection: Connection) -> str:
    parts = connection.parts
    if isinstance(connection, Loop):
        return f"feedback({as_line(parts[0])}, {as_line(parts[1])})"
    if len(parts) <= _MOST_TERMS:
        return " + ".join(map(as_line, parts))
    first, second, last = map(as_line, (*parts[:2], parts[-1]))
    return f"{first} + {second} + ... + {last}"


def _product(first: Term, factors: list[str]) -> str:
    if first == (1, 0, 0) and len(factors) == 1:
        return factors[0]
    return _term(first, [f"({one}){f'^{n}' * (n > 1)}" for one, n in Counter(factors).items()])


def _sum(terms: Sum) -> str:
    return " + ".join(_term(term, []) for term in terms).replace("+ -", "- ")


def _term(term: Term, factors: list[str]) -> str:
    power = [] if term.power == 0 else ["s" if term.power == 1 else f"s^{term.power:g}"]
    delay = [f"exp(-{_term(Term(term.delay, 1, 0), [])})"] if term.delay else []
    rest, size = power + factors + delay, f"{abs(term.coefficient):.5g}"
    return "-" * (term.coefficient < 0) + " ".join(rest if rest and size == "1" else [size, *rest])
