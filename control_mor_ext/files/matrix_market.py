"""Sets of Matrix Market files, one file for each matrix."""

import codecs
import io
import re
from math import prod
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse as sp

from .formats.size_guards import check_bytes, check_shape
from .recognition.variables import KEYS

_ROLES = {key.lower(): key for key in (*KEYS, "M", "K", "Cp", "Cv", "Ca", "F", "G")}
_MEMBER = re.compile(rf"(?:(.*)[._-])?({'|'.join(_ROLES)})(\.mtx)?(\.gz)?", re.IGNORECASE)
_HEAD_BYTES = 2**16
_BANNER = b"%%matrixmarket"
_COMMENT = re.compile(rb"^[ \t]*%.*$", re.MULTILINE)
_PLUS = re.compile(rb"(?<!\S)\+")
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_INTEGER = re.compile(rb"[-+]?\d+")


def is_matrix_market(head: bytes) -> bool:
    """Whether the first bytes of a file are those of a Matrix Market file."""
    return _plain_text(head).startswith(_BANNER)


def find_sets(path: Path) -> dict[str, dict[str, Path]]:
    """The sets in a folder, or the one that a file or a stem such as `model` belongs to."""
    folder = path if path.is_dir() else path.parent
    sets: dict[str, dict[str, Path]] = {}
    for file in sorted(folder.iterdir()) if folder.is_dir() else []:
        if file.is_file() and (match := _MEMBER.fullmatch(file.name)):
            members = sets.setdefault(match[1] or "", {})
            if members.setdefault(match[2].lower(), file) != file:
                raise ValueError(f"both {members[match[2].lower()].name} and {file.name} are there")
    sets = {stem: own for stem, files in sets.items() if (own := _of_one_model(files))}
    if path.is_dir():
        return {stem or _first(files).name: files for stem, files in sets.items()}
    if not path.exists():
        return {stem: files for stem, files in sets.items() if stem == path.name}
    return {stem or path.name: files for stem, files in sets.items() if path in files.values()}


def _of_one_model(files: dict[str, Path]) -> dict[str, Path]:
    """Those of a state-space model, or else of a structure."""
    if "a" in files:
        return {key: file for key, file in files.items() if _ROLES[key] in KEYS}
    return files if {"m", "k"} <= files.keys() else {}


def _first(files: dict[str, Path]) -> Path:
    return files.get("a") or files["m"]


def read_set(files: dict[str, Path]) -> dict[str, Any]:
    """The matrices of a set, by their roles. An empty one that is optional is left out."""
    if "a" in files and "b" not in files:
        raise ValueError(f"there is no file for B beside {files['a'].name}")
    matrices = {}
    for key, file in files.items():
        try:
            if file.suffix.lower() == ".gz":
                raise ValueError("the content is compressed; unpack it")
            check_bytes(file.stat().st_size)
            matrices[_ROLES[key]] = _read(_plain_text(file.read_bytes()))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"in {file.name}, {error}") from error
    return {role: M for role, M in matrices.items() if role in "AB" or 0 not in M.shape}


def _plain_text(content: bytes) -> bytes:
    """Lower-case text without a byte-order mark, with Unix line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.lstrip().lower()


def _read(text: bytes) -> Any:
    """Check the text, then let SciPy read it: on its own it takes '1,5' for 1."""
    banner, _, body = text.partition(b"\n")
    words = banner.split()
    if len(words) != 5 or words[0] != _BANNER:
        raise ValueError("the first line is not a Matrix Market banner")
    # Fortran writes +1.0d0.
    lines = _PLUS.sub(b"", _COMMENT.sub(b"", body).replace(b"d", b"e")).split(b"\n")
    rows = [row for line in lines if (row := line.split())]
    coordinate = words[2] == b"coordinate"
    if not rows or len(rows[0]) != 2 + coordinate or not all(map(bytes.isdigit, rows[0])):
        raise ValueError("the line of sizes is missing or damaged")
    sizes = tuple(map(int, rows[0]))
    check_shape(sizes[:2], coordinate)
    _check_entries(rows[1:], sizes, words)
    if (
        coordinate
        and words[4] != b"general"
        and len({frozenset(map(int, row[:2])) for row in rows[1:]}) < len(rows) - 1
    ):
        raise ValueError("the matrix is marked symmetric, but lists both triangles")
    if 0 in sizes:
        return sp.csc_array(sizes[:2])
    clean = b"\n".join([b"%%MatrixMarket " + b" ".join(words[1:]), *map(b" ".join, rows), b""])
    return scipy.io.mmread(io.BytesIO(clean), spmatrix=False)


def _check_entries(rows: list[list[bytes]], sizes: tuple[int, ...], words: list[bytes]) -> None:
    _, _, layout, field, symmetry = words
    if layout == b"coordinate":
        count = sizes[2]
    elif symmetry == b"general":
        count = sizes[0] * sizes[1]
    else:
        count = sizes[0] * (sizes[0] + (-1 if symmetry == b"skew-symmetric" else 1)) // 2
    if len(rows) != count:
        raise ValueError(
            f"{count} entries are declared and {len(rows)} given: it is truncated or damaged"
        )
    values = {b"pattern": 0, b"complex": 2}.get(field, 1)
    patterns = [_INTEGER] * (len(sizes) - 2) * 2 + [
        _INTEGER if field == b"integer" else _NUMBER
    ] * values
    for row in rows:
        if len(row) != len(patterns) or not all(map(re.Pattern.fullmatch, patterns, row)):
            raise ValueError(
                f"the entry {b' '.join(row).decode(errors='replace')!r} is not understood"
            )


def size_of_set(files: dict[str, Path]) -> tuple[int | None, int | None, int | None]:
    """The states, inputs and outputs, from the first lines of the files."""
    sizes = {}
    for key in {"a", "m", "b", "c", "f"} & files.keys():
        with files[key].open("rb") as file:
            words = _COMMENT.sub(b"", _plain_text(file.read(_HEAD_BYTES))).split()[:2]
        sizes[key] = [int(word) for word in words if word.isdigit()]
    if (
        "b" not in sizes
        or any(len(size) != 2 for size in sizes.values())
        or not (n := sizes.get("a", sizes.get("m", [0]))[0])
    ):
        return None, None, None
    sensors = sizes.get("f", sizes.get("c", sizes["b"]))
    return n * (1 + ("m" in sizes)), prod(sizes["b"]) // n, prod(sensors) // n
