"""Checks of every size that a MAT file declares, before a reader trusts it."""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

from .limits import check_bytes, check_shape

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _OPAQUE = 2, 3, 4, 5, 17
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, _COMPRESSED, 16, 17, 18}
_DEEPEST = 50
_TRUNCATED = "it is truncated or damaged: it declares more data than it holds"


def check_version_5(path: Path) -> bool:
    """Check a file of version 5 to 7, and say whether it holds objects."""
    check_bytes(path.stat().st_size)
    content = memoryview(path.read_bytes())
    order, total, objects = "<" if content[126:128] == b"IM" else ">", 0, False
    for kind, data in _elements(content[HEADER_BYTES:], order, padded=False):
        if kind == _COMPRESSED:
            kind, data = _inflate(data, order, total)
        if kind != _MATRIX:
            raise ValueError("it is damaged: it holds something that is not a variable")
        total += len(data)
        objects |= _check_matrix(data, order, 0)
    return objects


def _elements(data: memoryview, order: str, padded: bool = True) -> Iterator[tuple[int, Any]]:
    while data:
        if len(data) < 8:
            raise ValueError(_TRUNCATED)
        kind, size = struct.unpack_from(f"{order}II", data)
        start, end = 8, 8 + size + (-size % 8 if padded else 0)
        if kind >> 16:  # a small element shares its eight bytes with its tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if kind not in _DATA_TYPES or start + size > min(len(data), end):
            raise ValueError(_TRUNCATED)
        yield kind, data[start : start + size]
        data = data[end:]


def _inflate(data: memoryview, order: str, so_far: int) -> tuple[int, memoryview]:
    stream = zlib.decompressobj()
    try:
        kind, size = struct.unpack(f"{order}II", stream.decompress(data, 8))
        check_bytes(so_far + size)
        body = stream.decompress(stream.unconsumed_tail, size + 8)
    except (zlib.error, struct.error) as error:
        raise ValueError(_TRUNCATED) from error
    if len(body) < size:
        raise ValueError(_TRUNCATED)
    return kind, memoryview(body)[:size]


def _check_matrix(data: memoryview, order: str, depth: int) -> bool:
    if not data:
        return False
    parts = list(_elements(data, order))
    if len(parts) < 3 or len(parts[0][1]) < 4 or depth > _DEEPEST:
        raise ValueError(_TRUNCATED)
    kind = struct.unpack_from(f"{order}I", parts[0][1])[0] & 0xFF
    if kind != _OPAQUE:
        shape = struct.unpack_from(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        check_shape(shape, kind == _SPARSE)
        may_be_blank = kind in (_STRUCT, _OLD_OBJECT, _CHAR)
        if kind != _SPARSE and prod(shape) > len(data) + 10_000 * may_be_blank:
            raise ValueError(_TRUNCATED)
    inner = [_check_matrix(part, order, depth + 1) for tag, part in parts if tag == _MATRIX]
    return kind == _OPAQUE or any(inner)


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
        raise ValueError(_TRUNCATED) from error
    if problems:
        raise ValueError(f"its entry {problems[0]!r} refers to data elsewhere, which is not read")
    check_bytes(total)
    check_shape((max(sparse_rows),), sparse=True)
