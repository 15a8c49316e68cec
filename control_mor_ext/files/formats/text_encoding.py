"""The one decoder of text files: UTF-8 or UTF-16, with any byte-order mark and any line ends."""

import codecs
import io
from typing import IO


def as_text(file: IO[bytes]) -> IO[str]:
    """A file that is read from its start, with Unix line ends. Bytes of other encodings survive."""
    head = file.read(4)
    file.seek(0)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return io.TextIOWrapper(file, "utf-16", "replace")
    zeros = "".join("0" if byte == 0 else "x" for byte in head)
    if order := {"x0x0": "le", "0x0x": "be"}.get(zeros):
        return io.TextIOWrapper(file, f"utf-16-{order}", "replace")
    return io.TextIOWrapper(file, "utf-8-sig", "surrogateescape")


def as_utf8(content: bytes) -> bytes:
    """The same for bytes in memory, without the blank space in front."""
    return as_text(io.BytesIO(content)).read().lstrip().encode(errors="surrogateescape")
