"""The variables of a MAT file of any version, or of an Octave text file; and writing text."""

import io
import struct
import sys
import threading
import warnings
import zlib
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...errors import warn
from .mat_layout import (
    COMPRESSED,
    DEEPEST,
    HEADER_BYTES,
    MATRIX,
    TRUNCATED,
    check_version_4,
    check_version_5,
    check_version_73,
    single_variables,
    version_4_order,
)
from .octave_text import is_octave_text, read_text
from .size_guards import check_bytes, check_shape

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4
# `catch_warnings` restores the wrong filters if two threads overlap in it.
_READING = threading.Lock()


def with_true_sizes(content: bytes) -> bytes:
    """A file that Octave wrote, unpacked. It declares some char matrices four bytes too long."""
    order, mended = "<" if content[126:128] == b"IM" else ">", bytearray(content[:HEADER_BYTES])
    rest = memoryview(content)[HEADER_BYTES:]
    try:
        while rest:
            kind, size = struct.unpack_from(f"{order}II", rest)
            if kind == COMPRESSED:
                stream = zlib.decompressobj()
                head = stream.decompress(rest[8 : 8 + size], 8)
                check_bytes(len(mended) + (declared := struct.unpack(f"{order}II", head)[1]))
                variable = memoryview(
                    head + stream.decompress(stream.unconsumed_tail, declared + 8)
                )
            start = len(mended)
            _copy_element(variable if kind == COMPRESSED else rest, mended, order, 0)
            rest = rest[8 + size if kind == COMPRESSED else len(mended) - start :]
    except (zlib.error, struct.error) as error:
        raise ValueError(TRUNCATED) from error
    return bytes(mended)


def _copy_element(data: memoryview, target: bytearray, order: str, depth: int) -> int:
    """Append the first element with its true size, and return the size that it declares."""
    kind, size = struct.unpack_from(f"{order}II", data)
    if kind != MATRIX:
        if (size := 8 if kind >> 16 else 8 + size + -size % 8) > len(data) or depth > DEEPEST:
            raise ValueError(TRUNCATED)
        target += data[:size]
        return size
    start, declared = len(target), 0
    target += data[:8]
    while size - declared >= 8 and depth <= DEEPEST:
        declared += _copy_element(data[len(target) - start :], target, order, depth + 1)
    struct.pack_into(f"{order}I", target, start + 4, len(target) - start - 8)
    return 8 + size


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


def head_of(path: Path) -> bytes:
    """The first bytes of a file; none if it is no file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)


def is_mat_file(head: bytes) -> bool:
    """Whether the first bytes of a file are those of one that `read_variables` takes."""
    return _has_header(head) or is_octave_text(head) or version_4_order(head) is not None


def _has_header(head: bytes) -> bool:
    return head[124:HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_variables(path: Path, head: bytes) -> dict[str, Any]:
    """All variables. MATLAB's objects and version 7.3 need mat-io; SciPy reads the rest."""
    if _has_header(head) and 2 in head[124:126]:
        _require_matio("it is a MAT file of version 7.3")
        check_version_73(path)
        return _read(path)
    check_bytes(path.stat().st_size)
    content = path.read_bytes()
    if is_octave_text(head):
        return read_text(content)
    if not _has_header(head):
        check_version_4(content)
        return _checked(_read(content))
    content = with_true_sizes(content) if b"Octave" in head else content
    try:
        if not check_version_5(content):
            return _checked(_read(content))
    except ValueError:
        if b"Octave" in head and (variables := _one_by_one(content)):
            return variables
        raise
    _require_matio("it holds MATLAB objects")
    return _read(path)


def _one_by_one(content: bytes) -> dict[str, Any]:
    """Octave writes some kinds of variable in a way that SciPy cannot read. They get no value."""
    variables, unread = dict[str, Any](), []
    for name, alone in single_variables(content):
        try:
            check_version_5(alone)
            variables |= _checked(_read(alone))
        except ValueError:
            unread.append(name)
    if not (variables and all(map(str.isidentifier, unread))):
        return {}
    warn(f"the variables {unread} cannot be read, and are left out", UserWarning)
    return variables | dict.fromkeys(unread, "unreadable")


def _checked(variables: dict[str, Any]) -> dict[str, Any]:
    for value in filter(sp.issparse, variables.values()):  # version 4 has their sizes in the data
        check_shape(value.shape, sparse=True)
    return variables


def _read(source: Path | bytes) -> dict[str, Any]:
    try:
        with _READING, warnings.catch_warnings():
            # The readers warn of variables that may be no part of the model.
            warnings.filterwarnings("ignore", module=r"matio|scipy\.io|control_mor_ext")
            if isinstance(source, Path):
                from matio import load_from_mat

                variables = load_from_mat(str(source))
            else:
                variables = scipy.io.loadmat(io.BytesIO(source))
    except Exception as error:  # the readers raise all kinds of errors on damaged files
        raise ValueError(f"it is damaged, or holds something unreadable ({error})") from error
    _make_native(variables.values())
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _make_native(values: Iterable[Any]) -> None:
    """SciPy reads a big-endian sparse matrix as it is stored, but cannot work with it."""
    for value in values:
        if sp.issparse(value):
            value.data = value.data.astype(value.data.dtype.newbyteorder("="), copy=False)
        elif isinstance(value, np.ndarray) and value.dtype.hasobject:
            array = np.asarray(value)
            for part in [array[name] for name in array.dtype.names or ()] or [array]:
                _make_native(part.flat)


def _require_matio(reason: str) -> None:
    if find_spec("matio") is None:
        raise ImportError(
            f"cannot load the file: {reason}, which needs the extra 'matlab' (pip install mat-io, "
            "on Python 3.11 or later); or save the plain matrices with save(..., '-v7')"
        )


def fields(value: Any) -> dict[str, Any] | None:
    """The fields of a single struct, or None for anything else."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value.flat[0][name] for name in value.dtype.names}
    return None
