"""The text files that Octave's `save` writes by default, as the arrays that SciPy would give."""

import re
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.io.matlab import MatlabObject

from ...numerics.linalg.matrices import Array
from .mat_layout import DEEPEST, TRUNCATED
from .size_guards import check_shape
from .text_encoding import as_utf8

_KEY = re.compile(rb"\s*[#%] *(\w+): *([^\r\n]*)\r?\n")
_NEXT = re.compile(rb"^[#%] *name:", re.MULTILINE)
# A range reaches its limit if it misses it by this fraction of a step.
_WHOLE_STEP = 1e-9
_NUMERIC = "scalar", "matrix", "bool"


def is_octave_text(head: bytes) -> bool:
    """Whether the first bytes of a file are those of such a file."""
    return as_utf8(head).startswith((b"# Created by Octave", b"# name:"))


def read_text(content: bytes) -> dict[str, Any]:
    """All variables. Those of a type that no model has are None."""
    reader, found = _Reader(as_utf8(content)), {}
    while reader.skip():
        name, value = reader.variable(0)
        found[name] = value
    return found


class _Reader:
    def __init__(self, content: bytes) -> None:
        self._text, self._at = content, 0

    def skip(self) -> bool:
        """Go to the next variable, and say whether there is one."""
        found = _NEXT.search(self._text, self._at)
        self._at = found.start() if found else len(self._text)
        return bool(found)

    def _has(self, key: str) -> bool:
        return bool((found := _KEY.match(self._text, self._at)) and found[1] == key.encode())

    def _take(self, key: str) -> str:
        if not (found := _KEY.match(self._text, self._at)) or found[1] != key.encode():
            raise ValueError(TRUNCATED)
        self._at = found.end()
        return found[2].decode(errors="replace").strip()

    def _shape(self) -> tuple[int, ...]:
        if self._has("ndims"):
            self._take("ndims")
            start, self._at = self._at, self._text.find(b"\n", self._at) + 1 or len(self._text)
            return tuple(map(int, self._text[start : self._at].split()))
        return (
            (int(self._take("rows")), int(self._take("columns"))) if self._has("rows") else (1, 1)
        )

    def _numbers(self, count: int, is_complex: bool) -> Array:
        start = self._at
        self.skip()
        text = self._text[start : self._at].replace(b"NA", b"nan")
        words = text.translate(bytes.maketrans(b"(,)", b"   ")).split()
        if len(words) != count * (1 + is_complex) or not text.rstrip(b" ").endswith(b"\n"):
            raise ValueError(TRUNCATED)
        values = np.array(words, float)
        return values.view(complex) if is_complex else values

    def variable(self, depth: int) -> tuple[str, Any]:
        """The name and the value of the next variable."""
        if not self.skip() or depth > DEEPEST:
            raise ValueError(TRUNCATED)
        name, kind = self._take("name"), self._take("type").removeprefix("global ")
        if kind in ("cell", "struct", "scalar struct", "class"):
            return name, self._cell(depth) if kind == "cell" else self._record(kind, depth)
        if kind.endswith("range"):
            return name, self._range()
        if kind.endswith("string"):
            return name, self._strings()
        if (
            kind.endswith(_NUMERIC)
            and "permutation" not in kind
            and (kind.split()[0] != "sparse" or "complex" not in kind)
        ):
            return name, self._sparse() if kind.startswith("sparse") else self._array(kind)
        self._skip_other(depth)
        return name, None

    def _skip_other(self, depth: int) -> None:
        """A function handle lists the variables that it holds, which are not those of the file."""
        start = self._at
        self.skip()
        held = re.search(rb"^# length: (\d+)", self._text[start : self._at], re.MULTILINE)
        for _ in range(int(held[1]) if held else 0):
            self.variable(depth + 1)

    def _array(self, kind: str) -> Any:
        by_columns, shape = self._has("ndims"), self._shape()
        check_shape(shape, "diagonal" in kind)
        if "diagonal" in kind:
            return sp.diags_array(self._numbers(min(shape), "complex" in kind), shape=shape)
        return (
            self._numbers(prod(shape), "complex" in kind).reshape(
                shape, order="F" if by_columns else "C"
            )
            if prod(shape)
            else np.zeros(shape)
        )

    def _range(self) -> Array:
        """A line of comment, and then the start, the limit and the step."""
        self._at = self._text.find(b"\n", self._at) + 1
        start, limit, step = self._numbers(3, False).tolist()
        count = max(int((limit - start) / step + _WHOLE_STEP) + 1, 0) if step else int(limit)
        check_shape((1, count), sparse=False)
        return start + step * np.arange(count, dtype=float)[None]

    def _sparse(self) -> Any:
        count, shape = int(self._take("nnz")), self._shape()
        check_shape(shape, sparse=True)
        rows, columns, values = (
            (self._numbers(3 * count, False) if count else np.zeros(0)).reshape(-1, 3).T
        )
        return sp.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)

    def _strings(self) -> Array:
        rows = []
        for _ in range(int(self._take("elements")) if self._has("elements") else 0):
            length = int(self._take("length"))
            start, self._at = self._at, self._at + max(length, 0)
            rows.append(self._text[start : self._at].decode(errors="replace"))
        return np.array(rows, str)

    def _cell(self, depth: int) -> Array:
        shape = self._shape()
        values = [self.variable(depth + 1)[1] for _ in range(prod(shape))]
        found = np.empty(len(values), object)
        for i, value in enumerate(values):
            found[i] = value
        return found.reshape(shape, order="F")

    def _record(self, kind: str, depth: int) -> Any:
        """Except in a scalar struct, each field is a cell array with an entry for each element."""
        classname = self._take("classname") if kind == "class" else self._shape()
        values = dict(self.variable(depth + 1) for _ in range(int(self._take("length"))))
        if not values:
            return None
        single = kind == "scalar struct"
        record = np.empty(
            (1, 1) if single else np.shape(next(iter(values.values()))),
            [(name, object) for name in values],
        )
        for name, value in values.items():
            record[name][(0, 0) if single else ...] = value
        return MatlabObject(record, classname) if kind == "class" else record
