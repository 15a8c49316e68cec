"""Sets of Matrix Market files or MAT files, one file for each matrix."""

import re
from math import prod
from pathlib import Path
from typing import Any

from .formats import mat_file
from .formats.market_text import declared_shape, read_matrix
from .formats.size_guards import check_bytes
from .recognition.groups import is_numeric
from .recognition.variables import KEYS

_ROLES = {key.lower(): key for key in (*KEYS, "M", "K", "Cp", "Cv", "Ca", "F", "G")}
_MEMBER = re.compile(rf"(?:(.*)[._-])?({'|'.join(_ROLES)})(\.mtx|\.mat)?(\.gz)?", re.IGNORECASE)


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
