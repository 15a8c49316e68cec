"""Writing text into a MAT file so that MATLAB, Octave and SciPy all read it whole."""

import struct
import sys
from collections.abc import Sequence

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def text_variable(name: str, value: str | Sequence[str]) -> bytes:
    """A string, or a cell array of them, as a variable of a MAT file of version 5.

    SciPy writes UTF-8 with a length in characters, which Octave takes for bytes and cuts short.
    """
    if not isinstance(value, str):
        return _matrix(
            _CELL, (len(value), 1), name, b"".join(text_variable("", one) for one in value)
        )
    kind, codec = (
        (_UTF32, "utf-32") if max(map(ord, value), default=0) > 0xFFFF else (_UTF16, "utf-16")
    )
    data = value.encode(f"{codec}-{sys.byteorder[0]}e", "replace")
    return _matrix(_CHAR, (int(bool(value)), len(value)), name, _element(kind, data))


def _matrix(kind: int, shape: tuple[int, int], name: str, data: bytes) -> bytes:
    head = _element(_UINT32, struct.pack("=II", kind, 0)) + _element(
        _INT32, struct.pack("=ii", *shape)
    )
    return _element(_MATRIX, head + _element(_INT8, name.encode()) + data)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
