"""Sets of Matrix Market files or MAT files, one file for each matrix.

NumPy reads the numbers, because SciPy's reader takes '1,5' for 1.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ..numerics.linalg.matrices import Array
from .formats import mat_file
from .formats.size_guards import check_bytes, check_shape
from .formats.text_encoding import as_text, as_utf8
from .recognition.groups import is_numeric
from .recognition.variables import KEYS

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
_ROLES = {key.lower(): key for key in (*KEYS, "M", "K", "Cp", "Cv", "Ca", "F", "G")}
_MEMBER = re.compile(rf"(?:(.*)[._-])?({'|'.join(_ROLES)})(\.mtx|\.mat)?(\.gz)?", re.IGNORECASE)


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


def find_sets(path: Path) -> dict[str, dict[str, Path]]:
    """The sets in a folder, or the one that a file or a stem such as `model` belongs to."""
    folder = path if path.is_dir() else path.parent
    sets: dict[str, dict[str, Path]] = {}
    mats: dict[str, dict[str, Path]] = {}
    for file in sorted(folder.iterdir()) if folder.is_dir() else []:
        if file.is_file() and (match := _MEMBER.fullmatch(file.name)):
            members = (mats if is_mat(file) else sets).setdefault(match[1] or "", {})
            if members.setdefault(match[2].lower(), file) != file:
                raise ValueError(f"both {members[match[2].lower()].name} and {file.name} are there")
    mats = {stem: files for stem, files in mats.items() if "b" in files}
    kinds = [mats] if is_mat(path) else [mats, sets]
    sets = {
        stem: own for kind in kinds for stem, files in kind.items() if (own := _of_one_model(files))
    }
    if path.is_dir():
        return {stem or _first(files).name: files for stem, files in sets.items()}
    if not path.exists():
        return {stem: files for stem, files in sets.items() if stem == path.name}
    return {stem or path.name: files for stem, files in sets.items() if path in files.values()}


def is_mat(file: Path) -> bool:
    """Whether a member of a set is a MAT file."""
    return file.suffix.lower() == ".mat"


def _only_matrix(file: Path) -> Any:
    variables = mat_file.read_variables(file, mat_file.head_of(file))
    if len(variables) != 1 or not is_numeric(matrix := next(iter(variables.values()))):
        raise ValueError(f"one matrix is expected, but there are the variables {list(variables)}")
    return matrix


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
            matrices[_ROLES[key]] = _only_matrix(file) if is_mat(file) else read_matrix(file)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"in {file.name}, {error}") from error
    return {role: M for role, M in matrices.items() if role in "AB" or 0 not in M.shape}


def size_of_set(files: dict[str, Path]) -> tuple[int | None, int | None, int | None]:
    """The states, inputs and outputs, from the first lines of the files."""
    sizes = {}
    for key in {"a", "m", "b", "c", "f"} & files.keys():
        sizes[key] = declared_shape(files[key])
    if (
        "b" not in sizes
        or any(len(size) != 2 for size in sizes.values())
        or not (n := sizes.get("a", sizes.get("m", (0,)))[0])
    ):
        return None, None, None
    sensors = sizes.get("f", sizes.get("c", sizes["b"]))
    return n * (1 + ("m" in sizes)), prod(sizes["b"]) // n, prod(sensors) // n
