"""Mending the MAT files that Octave writes."""

import struct
import zlib

from .mat_layout import COMPRESSED, DEEPEST, HEADER_BYTES, MATRIX, TRUNCATED
from .size_guards import check_bytes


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
