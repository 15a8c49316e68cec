"""The variables of a MAT file, and the models among them."""

import threading
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .mat_layout import HEADER_BYTES, check_version_5, check_version_73

# `catch_warnings` restores the wrong filters if two threads overlap in it.
_READING = threading.Lock()
_LTI_CLASSES = "ss", "tf", "zpk"
_OTHER_MODEL_CLASSES = "frd", "sparss", "mechss", "genss", "uss", "pid", "pidstd", "idss", "idtf"


def is_mat_file(head: bytes) -> bool:
    """Whether the first bytes of a file are the header of version 5 or later."""
    return head[124:HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_variables(path: Path, head: bytes) -> dict[str, Any]:
    """All variables. Objects and version 7.3 need mat-io; SciPy reads the rest."""
    if hdf5 := 2 in head[124:126]:
        _require_matio("it is a MAT file of version 7.3")
        check_version_73(path)
    elif objects := check_version_5(path):
        _require_matio("it holds MATLAB objects")
    try:
        with _READING, warnings.catch_warnings():
            # The readers warn of variables that may be no part of the model.
            warnings.filterwarnings("ignore", module=r"matio|scipy\.io|control_mor_ext")
            if hdf5 or objects:
                from matio import load_from_mat

                variables = load_from_mat(str(path))
            else:
                variables = scipy.io.loadmat(path, appendmat=False)
    except Exception as error:  # the readers raise all kinds of errors on damaged files
        raise ValueError(f"it is damaged, or holds something unreadable ({error})") from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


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


def find_models(scope: dict[str, Any], path: str = "") -> dict[str, Any]:
    """The model objects, and the groups of matrices that have an A and a B, by their names."""
    found: dict[str, Any] = {}
    matrices = {name.lower(): name for name, value in scope.items() if not _is_container(value)}
    if "a" in matrices and "b" in matrices:
        found[path or matrices["a"]] = scope
    for name, value in scope.items():
        found |= _models_in(value, f"{path}.{name}" if path else name)
    return found


def _is_container(value: Any) -> bool:
    return hasattr(value, "classname") or bool(
        getattr(getattr(value, "dtype", None), "names", None)
    )


def _models_in(value: Any, path: str) -> dict[str, Any]:
    if getattr(value, "classname", None) in _LTI_CLASSES + _OTHER_MODEL_CLASSES:
        return {path: value}
    if (scope := fields(value)) is not None:
        return find_models(scope, path)
    found: dict[str, Any] = {}
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        flat = np.asarray(value).ravel(order="F")
        for i in range(len(flat)):
            entry, index = (flat[i : i + 1], "({})") if flat.dtype.names else (flat[i], "{{{}}}")
            found |= _models_in(entry, path + index.format(i + 1))
    return found
