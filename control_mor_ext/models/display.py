"""Text and HTML for models."""

from html import escape
from typing import Any

import numpy as np
import scipy.sparse as sp

_MOST_LABELS, _MOST_ROWS = 12, 12


def as_text(title: str, facts: dict[str, Any], matrices: dict[str, Any]) -> str:
    """A heading, one fact a line, and the matrices."""
    lines = [title, *(f"{name}: {value}" for name, value in facts.items())]
    blocks = [f"{name} = {_matrix(M, len(name) + 3)}" for name, M in matrices.items()]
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
    if sp.issparse(M):
        return f"<sparse {M.shape[0]} x {M.shape[1]}, {M.nnz} nonzeros>"
    if max(M.shape) > _MOST_ROWS:
        return f"<dense {M.shape[0]} x {M.shape[1]}>"
    return np.array2string(M + 0.0, precision=5, max_line_width=120, prefix=" " * indent)
