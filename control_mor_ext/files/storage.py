"""`load` and `save`."""

from __future__ import annotations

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
from ..models.input import checks
from ..models.input.checks import System
from . import matrix_market, own_format
from .formats import mat_file
from .formats.mat_file import text_variable
from .matrix_market import is_matrix_market
from .recognition.finding import Found, ModelEntry, choose, find_models
from .recognition.variables import model_from_variables

# Names that promise another kind of file.
_OTHER_FORMATS = [
    ".c",
    ".cpp",
    ".csv",
    ".h",
    ".h5",
    ".hpp",
    ".json",
    ".m",
    ".mtx",
    ".npy",
    ".npz",
    ".pickle",
    ".pkl",
    ".py",
    ".txt",
]


def load(
    path: str | os.PathLike[str], name: str | None = None, *, dt: float | None = None
) -> ct.StateSpace | ct.FrequencyResponseData:
    """Read a model from a file of MATLAB or Octave, or from a set of Matrix Market files.

    Parameters
    ----------
    path : str or path
        A MAT file of version 4 to 7.3, or Octave's text file. It may hold matrices (A, B, C, D, E,
        Ad, tau, alpha, Ts), those of a structure (M, D, K, B, C, or as for `mechss`), num and den,
        or objects such as `ss` and `tf`. Or one file of a Matrix Market set (``model.A``), its
        stem, or its folder.
    name : str, optional
        Which model to take, if there are several; see `list_models`.
    dt : float or True, optional
        The sample time, in place of what the file says or leaves unsaid.

    Returns
    -------
    system
        A plain `StateSpace` if that is exact and has at most 1,000 states. A file written by
        `save` gives the class that was saved, second-order matrices give what `second_order_ss`
        does, and an `frd` object gives `FrequencyResponseData`.

    Raises
    ------
    ValueError
        If the file is damaged, too large, of another kind, or holds no model or several.
    ImportError
        If it needs the extra ``matlab``, as objects and version 7.3 do.

    Warns
    -----
    UserWarning
        For each choice that the file leaves open, such as a missing C or whose a sample time is,
        and for what is dropped or converted: offsets, annotations, a unit of time.

    Examples
    --------
    >>> import scipy.io, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.savemat(f"{folder}/lag.mat", {"A": -2, "B": 1, "C": 1, "Ad": 1, "tau": 0.5})
    ...     mor.load(f"{folder}/lag.mat").tau
    array([0.5])
    """
    source, dt = Path(path).expanduser(), checks.timebase(dt)
    with _reading(source):
        models, variables = _contents(source)
        return choose(models, name, variables).build(dt)


def list_models(path: str | os.PathLike[str]) -> list[ModelEntry]:
    """The models in a file, without building them.

    Parameters
    ----------
    path : str or path
        Anything that `load` takes.

    Returns
    -------
    list of named tuples
        Each has the `name` to pass to `load`, the `kind` of model, its `order`, and its numbers of
        `inputs` and `outputs`. The order of a transfer function is the highest degree as stored.

    Raises
    ------
    ValueError
        If the file is damaged, too large, or of another kind.

    Examples
    --------
    >>> import scipy.io, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.savemat(f"{folder}/lag.mat", {"num": [2], "den": [1, 3, 2], "gain": 5})
    ...     mor.list_models(f"{folder}/lag.mat")
    [ModelEntry(name='num', kind='polynomials', order=2, inputs=1, outputs=1)]
    """
    with _reading(source := Path(path).expanduser()):
        return [one.entry for one in _contents(source)[0] if not one.obstacle]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Whatever a file holds, the error says which file it is."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except MemoryError as error:
        raise ValueError(f"cannot load {path}: there is not enough memory for it") from error
    except (LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(
            f"cannot load {path}: it is damaged, or has a layout that is not understood ({error!r})"
        ) from error


def _contents(path: Path) -> tuple[list[Found], list[str]]:
    """The models, and the names of the variables."""
    if not mat_file.is_mat_file(head := mat_file.head_of(path)):
        return [_of_set(name, files) for name, files in _sets(path, head).items()], []
    if own_format.MARKER not in (variables := mat_file.read_variables(path, head)):
        if not (found := find_models(variables)) and len(variables) == 1:
            found = [_of_set(name, files) for name, files in matrix_market.find_sets(path).items()]
        return found, list(variables)
    saved = own_format.from_variables(variables, None)
    entry = ModelEntry(
        saved.name, type(saved).__name__, saved.nstates, saved.ninputs, saved.noutputs
    )
    return [
        Found(entry, lambda dt: saved if dt is None else own_format.from_variables(variables, dt))
    ], []


def _of_set(name: str, files: dict[str, Path]) -> Found:
    def build(dt: Any) -> Any:
        matrices = matrix_market.read_set(files)
        if "A" in matrices:
            return model_from_variables(matrices, dt)
        return choose(find_models(matrices), None, list(matrices)).build(dt)

    kind = (
        "set of MAT files"
        if all(map(matrix_market.is_mat, files.values()))
        else "Matrix Market set"
    )
    return Found(ModelEntry(name, kind, *matrix_market.size_of_set(files)), build)


def _sets(path: Path, head: bytes) -> dict[str, dict[str, Path]]:
    if path.is_file() and not is_matrix_market(head):
        if head.startswith(b"MATLAB") or not head:
            raise ValueError("it is truncated or damaged")
        raise ValueError(
            "it is neither a MAT file of version 4 to 7.3 nor a Matrix Market file; in MATLAB or "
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


def source_files(path: Path) -> list[Path]:
    """Every file that `load` may read for `path`."""
    members = [file for files in matrix_market.find_sets(path).values() for file in files.values()]
    return members or [path] * mat_file.is_mat_file(mat_file.head_of(path))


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
    if (suffix := Path(path).suffix).lower() in _OTHER_FORMATS:
        warn(f"save always writes a MAT file, although this name ends in {suffix}", UserWarning)
    with replacing(Path(path).expanduser()) as file:
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")
        file.writelines(text_variable(*item) for item in own_format.label_variables(sys).items())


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
