"""Checks of every size that a MAT file declares, before a reader trusts it."""

import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .size_guards import check_bytes, check_shape

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
_STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _UINT8, _FUNCTION, _OPAQUE = 2, 3, 4, 5, 9, 16, 17
_COMPLEX = 0x800
_INDEX_TYPES = {1: "u1", 2: "u1", 3: "u2", 4: "u2", 5: "u4", 6: "u4", 12: "u8", 13: "u8"}
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, MATRIX, COMPRESSED, 16, 17, 18}
DEEPEST = 50
_ITEM_BYTES = 8, 4, 4, 2, 2, 1
TRUNCATED = "it is truncated or damaged: it declares more data than it holds"


def version_4_order(head: bytes) -> str | None:
    """The byte order of a file of version 4, which has no signature; None if it is not one."""
    for order, machine in ("<", 0), (">", 1):
        kind, _, _, imaginary, letters = struct.unpack_from(f"{order}5i", head.ljust(20, b"\xff"))
        known = kind // 1000 == machine and kind % 1000 < 10 * len(_ITEM_BYTES) and kind % 10 < 3
        if known and imaginary in (0, 1) and 1 < letters < 100 and head[20:21].isalpha():
            return order
    return None


def check_version_4(content: bytes) -> None:
    """Check that each matrix of a file of version 4 has the data that it declares."""
    at = 0
    while at < len(content):
        if (order := version_4_order(content[at : at + 21])) is None:
            raise ValueError(TRUNCATED)
        kind, rows, columns, imaginary, letters = struct.unpack_from(f"{order}5i", content, at)
        check_shape((rows, columns), sparse=False)
        at += 20 + letters + rows * columns * (1 + imaginary) * _ITEM_BYTES[kind // 10 % 10]
    if at > len(content):
        raise ValueError(TRUNCATED)


def check_version_5(stored: bytes) -> bool:
    """Check a file of version 5 to 7, and say whether it holds objects."""
    content = memoryview(stored)
    order, total, objects = "<" if content[126:128] == b"IM" else ">", 0, False
    for kind, data in _elements(content[HEADER_BYTES:], order, padded=False):
        if kind == COMPRESSED:
            kind, data = _inflate(data, order, total)
        if kind != MATRIX:
            raise ValueError("it is damaged: it holds something that is not a variable")
        total += len(data)
        objects |= _check_matrix(data, order, 0)
    return objects


def single_variables(stored: bytes) -> Iterator[tuple[str, bytes]]:
    """The name of each variable of an unpacked file of version 5, and a file with that alone."""
    order = "<" if stored[126:128] == b"IM" else ">"
    for kind, data in _elements(memoryview(stored)[HEADER_BYTES:], order, padded=False):
        name = b"".join(part for _, part in islice(_elements(data, order), 2, 3))
        tag = struct.pack(f"{order}II", kind, len(data))
        yield name.decode("latin-1"), stored[:HEADER_BYTES] + tag + data


def _elements(data: memoryview, order: str, padded: bool = True) -> Iterator[tuple[int, Any]]:
    while data:
        if len(data) < 8:
            raise ValueError(TRUNCATED)
        kind, size = struct.unpack_from(f"{order}II", data)
        start, end = 8, 8 + size + (-size % 8 if padded else 0)
        if kind >> 16:  # a small element shares its eight bytes with its tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if kind not in _DATA_TYPES or start + size > min(len(data), end):
            raise ValueError(TRUNCATED)
        yield kind, data[start : start + size]
        data = data[end:]


def _inflate(data: memoryview, order: str, so_far: int) -> tuple[int, memoryview]:
    stream = zlib.decompressobj()
    try:
        kind, size = struct.unpack(f"{order}II", stream.decompress(data, 8))
        check_bytes(so_far + size)
        body = stream.decompress(stream.unconsumed_tail, size + 8)
    except (zlib.error, struct.error) as error:
        raise ValueError(TRUNCATED) from error
    if len(body) < size:
        raise ValueError(TRUNCATED)
    return kind, memoryview(body)[:size]


def _check_matrix(data: memoryview, order: str, depth: int) -> bool:
    if not data:
        return False
    parts = list(_elements(data, order))
    if len(parts) < 3 or len(parts[0][1]) != 8 or depth > DEEPEST:
        raise ValueError(TRUNCATED)
    kind = (flags := struct.unpack_from(f"{order}I", parts[0][1])[0]) & 0xFF
    if kind != _OPAQUE:
        shape = struct.unpack_from(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        if len(shape) < 2 and (kind, shape) != (_STRUCT, (0,)):  # so mat-io writes an empty struct
            raise ValueError(TRUNCATED)
        check_shape(shape, kind == _SPARSE)
        may_be_blank = kind in (_STRUCT, _OLD_OBJECT, _CHAR)
        if kind != _SPARSE and prod(shape) > len(data) + 10_000 * may_be_blank:
            raise ValueError(TRUNCATED)
    _check_parts(kind, bool(flags & _COMPLEX), [tag for tag, _ in parts])
    if kind == _SPARSE:
        _check_indices(shape, parts[3], parts[4], order)
    if kind == _UINT8 and depth == 0 and not parts[2][1]:  # the nameless store of all objects
        parts = list(_elements(parts[3][1][8:], order))
    inner = [_check_matrix(part, order, depth + 1) for tag, part in parts if tag == MATRIX]
    return kind == _OPAQUE or any(inner)


def _check_parts(kind: int, is_complex: bool, tags: list[int]) -> None:
    """SciPy crashes the process if it meets a matrix where it expects numbers."""
    if _CHAR <= kind < _FUNCTION:
        count = (6 if kind == _SPARSE else 4) + (is_complex and kind != _CHAR)
        if len(tags) != count or {MATRIX, COMPRESSED} & set(tags):
            raise ValueError(TRUNCATED)


def _check_indices(shape: tuple[int, ...], rows: Any, starts: Any, order: str) -> None:
    """Nor does it check that the entries of a sparse matrix lie inside it."""
    if len(shape) != 2 or not {rows[0], starts[0]} <= _INDEX_TYPES.keys():
        raise ValueError(TRUNCATED)
    rows, starts = (np.frombuffer(data, order + _INDEX_TYPES[tag]) for tag, data in (rows, starts))
    if len(starts) <= shape[1] or (starts[1:] < starts[:-1]).any():
        raise ValueError(TRUNCATED)
    if (rows[: starts[shape[1]]] >= shape[0]).any():
        raise ValueError(TRUNCATED)


def check_version_73(path: Path) -> None:
    """Check an HDF5 file, and refuse one that refers to other files."""
    import h5py

    total = 0.0

    def visit(name: str, link: Any) -> None:
        nonlocal total
        item = file[name] if isinstance(link, h5py.HardLink) else None
        if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
            problems.append(name)
        elif isinstance(item, h5py.Dataset):
            total += float(prod(item.shape or ())) * max(item.dtype.itemsize, 8)
        elif "MATLAB_sparse" in item.attrs:
            sparse_rows.append(int(item.attrs["MATLAB_sparse"]))

    problems: list[str] = []
    sparse_rows = [0]
    try:
        with h5py.File(path, "r") as file:
            file.visititems_links(visit)
    except (OSError, RuntimeError, KeyError, SystemError) as error:
        raise ValueError(TRUNCATED) from error
    if problems:
        raise ValueError(f"its entry {problems[0]!r} refers to data elsewhere, which is not read")
    check_bytes(total)
    check_shape((max(sparse_rows),), sparse=True)
