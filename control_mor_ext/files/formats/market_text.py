"""One Matrix Market file. NumPy reads the numbers, because SciPy's reader takes '1,5' for 1."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ...numerics.linalg.matrices import Array
from .size_guards import check_shape
from .text_encoding import as_text, as_utf8

_BANNER = "%%matrixmarket"
_FIELDS = {
    "real": ["f8"],
    "double": ["f8"],
    "integer": ["i8"],
    "unsigned-integer": ["u8"],
    "pattern": [],
    "complex": ["f8"] * 2,
}
# What the entries below the diagonal are multiplied by, to give those above it.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_matrix_market(head: bytes) -> bool:
    """Whether the first bytes of a file are those of a Matrix Market file."""
    return as_utf8(head).lower().startswith(_BANNER.encode())


def declared_shape(path: Path) -> tuple[int, ...]:
    """That of the matrix in a file; empty if its first lines do not say."""
    with path.open("rb") as file, as_text(file) as text, suppress(ValueError):
        return _header(text)[1][:2]
    return ()


def read_matrix(path: Path) -> Any:
    """The matrix: sparse if the file lists coordinates."""
    with path.open("rb") as file, as_text(file) as text:
        (layout, field, symmetry), sizes = _header(text)
        check_shape(sizes[:2], listed := layout == "coordinate")
        entries = _entries(text, ["i4", "i4"] * listed + _FIELDS[field])
    mirror, (rows, columns) = _MIRRORS[symmetry], sizes[:2]
    count = sizes[2] if listed else rows * (rows + mirror) // 2 if mirror else rows * columns
    if len(entries) != count:
        raise ValueError(
            f"{count} entries are declared and {len(entries)} given: it is truncated or damaged"
        )
    if mirror and rows != columns:
        raise ValueError("the matrix is marked symmetric, but is not square")
    parts = [entries[name] for name in entries.dtype.names or ()]
    numbers = parts[2 * listed :] or [np.ones(count)]
    values = numbers[0] + 1j * numbers[1] if field == "complex" else 1.0 * numbers[0]
    return (
        _sparse(parts[0], parts[1], values, sizes[:2], mirror)
        if listed
        else _dense(values, sizes, mirror)
    )


def _header(text: IO[str]) -> tuple[list[str], tuple[int, ...]]:
    lines = (line.lower().split() for line in iter(text.readline, "") if line.strip())
    words = next(lines, [])
    if len(words) != 5 or words[0] != _BANNER:
        raise ValueError("the first line is not a Matrix Market banner")
    layouts = ("coordinate",) if words[3] == "pattern" else ("coordinate", "array")
    if words[2] not in layouts or words[3] not in _FIELDS or words[4] not in _MIRRORS:
        raise ValueError(f"the kind of matrix {' '.join(words[1:])!r} is not understood")
    sizes = next((line for line in lines if not line[0].startswith("%")), [])
    if len(sizes) != 2 + (words[2] == "coordinate") or not all(map(str.isdecimal, sizes)):
        raise ValueError("the line of sizes is missing or damaged")
    return words[2:], tuple(map(int, sizes))


def _entries(text: IO[str], kinds: list[str]) -> Array:
    start, last = text.tell(), [""]

    def respelled() -> Iterator[str]:
        text.seek(start)
        for last[0] in text:
            yield last[0].lower().replace("d", "e")  # Fortran writes 1.0d0

    with suppress(ValueError):
        return _table(text, kinds)
    try:
        return _table(respelled(), kinds)
    except ValueError:
        raise ValueError(
            f"the entry {' '.join(last[0].split())[:80]!r} is not understood"
        ) from None


def _table(lines: Iterable[str], kinds: list[str]) -> Array:
    dtype = np.dtype([(f"f{i}", kind) for i, kind in enumerate(kinds)])
    lines = iter(lines)
    # NumPy warns of a table without rows, and a matrix may be zero.
    first = next((line for line in lines if line.partition("%")[0].strip()), None)
    if first is None:
        return np.zeros(0, dtype)
    return np.loadtxt(chain([first], lines), dtype, comments="%", ndmin=1)


def _sparse(rows: Array, columns: Array, values: Array, shape: tuple[int, ...], mirror: int) -> Any:
    for index, size in zip((rows, columns), shape, strict=True):
        if (outside := index[(index < 1) | (index > size)]).size:
            raise ValueError(f"the index {outside[0]} is out of range: they count from 1 to {size}")
    M = sp.csc_array((values, (rows - 1, columns - 1)), shape)
    if not mirror:
        return M
    listed = sp.csc_array((np.ones(len(rows)), (rows - 1, columns - 1)), shape)
    if sp.tril(listed, -1).multiply(listed.T).nnz:
        raise ValueError("the matrix is marked symmetric, but lists both triangles")
    return sp.csc_array(M + mirror * (sp.tril(M, -1) + sp.triu(M, 1)).T)


def _dense(values: Array, shape: tuple[int, ...], mirror: int) -> Array:
    if not mirror:
        return values.reshape(shape, order="F")
    M = np.zeros(shape, values.dtype)
    M.T[np.triu_indices(len(M), mirror < 0)] = values
    return np.asarray(M + mirror * np.tril(M, -1).T)
