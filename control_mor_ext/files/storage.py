"""`load` and `save`."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import control as ct
import scipy.io

from ..errors import warn
from ..models import checks
from ..models.types import System
from . import mat_file, matrix_market, own_format
from .mat_layout import HEADER_BYTES
from .matlab_objects import model_from_object
from .variables import model_from_variables


def load(
    path: str | os.PathLike[str], name: str | None = None, *, dt: float | None = None
) -> ct.StateSpace:
    """Read a model from a MAT file or a set of Matrix Market files.

    Parameters
    ----------
    path : str or path
        A MAT file of version 5 to 7.3 with matrices (A, B, C, D, E, Ad, tau, alpha, Ts) or an
        `ss`, `tf` or `zpk` object. Or one file of a Matrix Market set (``model.A``, ``A.mtx``),
        its stem, or its folder.
    name : str, optional
        Which model to take, if there are several.
    dt : float or True, optional
        The sample time, in place of what the file says or leaves unsaid.

    Returns
    -------
    system
        A plain `StateSpace` if that is exact and has at most 1,000 states. A file written by
        `save` gives the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, too large, of another kind, or holds no model or several.
    ImportError
        If it needs the extra ``matlab``, as objects and version 7.3 do.

    Warns
    -----
    UserWarning
        If C is missing, or a model without a sample time looks discrete.

    Examples
    --------
    >>> import scipy.io, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.savemat(f"{folder}/lag.mat", {"A": -2, "B": 1, "C": 1, "Ad": 1, "tau": 0.5})
    ...     mor.load(f"{folder}/lag.mat").tau
    array([0.5])
    """
    source, dt = Path(path).expanduser(), checks.timebase(dt)
    try:
        head = _head(source)
        if mat_file.is_mat_file(head):
            return _from_mat_file(mat_file.read_variables(source, head), name, dt)
        return model_from_variables(matrix_market.read_set(_one(_sets(source, head), name)), dt)
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot load {source}: {error}") from error


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)


def _from_mat_file(variables: dict[str, Any], name: str | None, dt: Any) -> Any:
    if own_format.MARKER in variables:
        saved = own_format.from_variables(variables, dt)
        return _one({saved.name: saved}, name)
    if not (models := mat_file.find_models(variables)):
        raise ValueError(
            f"it holds no model (matrices A and B, or an ss, tf or zpk object), only "
            f"{list(variables)}"
        )
    model = _one(models, name)
    if isinstance(model, dict) and model is not variables and dt is None:
        outer, inner = (
            {key.lower() for key in scope} & {"ts", "dt"} for scope in (variables, model)
        )
        if outer and not inner:
            warn(
                "the sample time outside the model's struct is not used; pass it as dt", UserWarning
            )
    return (model_from_variables if isinstance(model, dict) else model_from_object)(model, dt)


def _sets(path: Path, head: bytes) -> dict[str, dict[str, Path]]:
    if path.is_file() and not matrix_market.is_matrix_market(head):
        if head.startswith(b"MATLAB") or not head:
            raise ValueError("it is truncated or damaged")
        raise ValueError(
            "it is neither a MAT file of version 5 to 7.3 nor a Matrix Market file; in MATLAB or "
            "Octave, write one with save('-v7', ...)"
        )
    sets = matrix_market.find_sets(path)
    if not sets and not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not sets:
        raise ValueError(
            "no set of Matrix Market files (model.A, model.B or A.mtx, B.mtx) is there"
        )
    return sets


def _one(models: dict[str, Any], name: str | None) -> Any:
    if name is None and len(models) > 1:
        raise ValueError(f"it holds several models; pass one of these as name: {', '.join(models)}")
    if name is not None and name not in models:
        raise ValueError(f"it holds no model named {name!r}, only: {', '.join(models)}")
    return next(iter(models.values())) if name is None else models[name]


def source_files(path: Path) -> list[Path]:
    """Every file that `load` may read for `path`."""
    if mat_file.is_mat_file(_head(path)):
        return [path]
    return [file for files in matrix_market.find_sets(path).values() for file in files.values()]


def save(path: str | os.PathLike[str], sys: System) -> None:
    """Write a model to a MAT file of plain arrays, which MATLAB, Octave and `load` open.

    The file is replaced in one step, so it is never left half written.

    Parameters
    ----------
    path : str or path
        The file to write.
    sys : system
        Any model of this package or a `StateSpace`. A `TransferFunction` is saved in state space.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mor.save(f"{folder}/gao.mat", mor.examples.gao())
    ...     mor.load(f"{folder}/gao.mat").alpha
    0.5
    """
    variables = own_format.to_variables(sys)
    with replacing(Path(path).expanduser()) as file:
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot write {path}: it is a folder or a device")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
