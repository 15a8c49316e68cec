"""The command `control-mor`."""

import argparse
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import control as ct
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from . import __version__, demo
from .errors import StructureError
from .files.recognition.finding import ModelEntry
from .files.storage import list_models, load, replacing, save, source_files
from .models.input.convert import realize
from .plots.error_plot import error_plot
from .realization.large.nearest_poles import quick_stability
from .realization.large.subspace import is_costly
from .realization.poles.stability import known_stability
from .reduction.balanced.hankel import hankel_reduce
from .reduction.balanced.relative import relative_balred
from .reduction.balanced.unstable import unstable_balred
from .reduction.balred import balred
from .reduction.delay.coprime import coprime_balred
from .reduction.delay.lowfreq import lowfreq_balred
from .reduction.measured.data_fit import fit
from .reduction.moments.krylov import krylov_reduce
from .reduction.optimal.h2 import h2_reduce
from .reduction.optimal.hinf import hinf_reduce
from .reduction.optimal.process import process_reduce
from .reduction.sampled.interp import interp_reduce
from .reduction.sampled.passive import passive_balred
from .reduction.structures.modal import modal_reduce
from .reduction.structures.structure_reduce import structure_reduce
from .reduction.weighted import weighted_balred

_METHODS: dict[str, Callable[..., Any]] = {
    "truncate": balred,
    "matchdc": partial(balred, method="matchdc"),
    "unstable": unstable_balred,
    "coprime": coprime_balred,
    "lowfreq": lowfreq_balred,
    "lanczos": krylov_reduce,
    "arnoldi": partial(krylov_reduce, method="arnoldi"),
    "h2": h2_reduce,
    "interp": interp_reduce,
    "hinf": hinf_reduce,
    "rational": partial(hinf_reduce, rational=True),
    "fit": fit,
    "process": process_reduce,
    "half-rule": partial(process_reduce, method="half_rule"),
    "crossover": partial(process_reduce, method="crossover"),
    "weighted": weighted_balred,
    "relative": relative_balred,
    "hankel": hankel_reduce,
    "passive": passive_balred,
    "modal": modal_reduce,
    "structure": structure_reduce,
    "structure-modal": partial(structure_reduce, method="modal"),
    "craig-bampton": partial(structure_reduce, method="craig_bampton"),
}
_FOR_DATA = "fit", "hinf", "rational", "process"
_FOR_STRUCTURES = "structure", "structure-modal", "craig-bampton"
# The flags that only some methods take.
_TAKEN_BY = {
    "band": (
        "interp",
        "lowfreq",
        "hinf",
        "rational",
        "weighted",
        "modal",
        "passive",
        "fit",
        *_FOR_STRUCTURES,
    ),
    "keep": ("craig-bampton",),
    "damping": _FOR_STRUCTURES,
    "horizon": ("weighted",),
    "beta": ("relative",),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"control-mor: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="control-mor", description="Model order reduction of linear systems.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{info,reduce,demo}")
    info = commands.add_parser("info", help="describe the model in a file, or list its models")
    reduce = commands.add_parser("reduce", help="reduce the model in a file")
    commands.add_parser("demo", help="reduce the five papers' systems").set_defaults(run=_demo)
    for command, run in ((info, _info), (reduce, _reduce)):
        command.set_defaults(run=run)
        command.add_argument("file", type=Path, help="a MAT file, or one of a Matrix Market set")
        command.add_argument("--name", help="which model, if the file holds several")
        command.add_argument("--dt", type=float, help="the sample time; 0 for continuous time")
    size = reduce.add_mutually_exclusive_group()
    size.add_argument("--order", type=int, metavar="N", help="the number of states to keep")
    size.add_argument("--tol", type=float, metavar="T", help="the largest error to accept")
    method = "default: truncate, which has a bound; hinf gives the smallest error"
    reduce.add_argument("--method", choices=_METHODS, default="truncate", help=method)
    band = f"the frequencies in rad/s, for --method {', '.join(_TAKEN_BY['band'])}"
    reduce.add_argument("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help=band)
    horizon = "the time in seconds that matters, for --method weighted"
    reduce.add_argument("--horizon", type=float, metavar="T", help=horizon)
    beta = "the gain below which errors are absolute, for --method relative"
    reduce.add_argument("--beta", type=float, metavar="B", help=beta)
    keep = "the coordinates that stay physical, counted from 0, for --method craig-bampton"
    reduce.add_argument("--keep", type=int, nargs="+", metavar="I", help=keep)
    damping = "a damping ratio to add to the modes of a structure, or one for each"
    reduce.add_argument("--damping", type=float, nargs="+", metavar="Z", help=damping)
    reduce.add_argument("-o", "--output", type=Path, metavar="OUT.mat", help="save the result")
    reduce.add_argument("--plot", type=Path, metavar="OUT.png", help="save a plot of the error")
    return parser


def _demo(_: argparse.Namespace) -> None:
    for line in demo.table():
        print(line)


def _info(options: argparse.Namespace) -> None:
    if options.name is None and len(entries := list_models(options.file)) > 1:
        return _print_table(entries)
    model = load(options.file, options.name, dt=options.dt)
    if isinstance(model, ct.FrequencyResponseData):
        low, high = model.omega.min(), model.omega.max()
        print(f"class: FrequencyResponseData\ninputs: {model.ninputs}\noutputs: {model.noutputs}")
        return print(f"frequencies: {len(model.omega)}, from {low:g} to {high:g} rad/s")
    system = realize(model)
    timebase = "discrete" if system.dt is True else f"discrete, dt = {system.dt}"
    verdicts = {True: "yes", False: "no", None: "not checked (too large, or undecidable)"}
    facts = {
        "class": type(model).__name__ + (" (sparse)" if system.sparse else ""),
        "states": model.nstates,
        "inputs": model.ninputs,
        "outputs": model.noutputs,
        "time": timebase if system.discrete else "continuous",
        "delays": system.tau.tolist() or None,
        "alpha": np.unique(system.orders).tolist()
        if system.mixed
        else getattr(model, "alpha", None),
        "stable": verdicts[
            quick_stability(system) if is_costly(system) else known_stability(system)
        ],
    }
    print("\n".join(f"{name}: {value}" for name, value in facts.items() if value is not None))


def _print_table(entries: list[ModelEntry]) -> None:
    rows = [
        ModelEntry._fields,
        *(["-" if cell is None else str(cell) for cell in entry] for entry in entries),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    print("Choose one with --name.")


def _reduce(options: argparse.Namespace) -> None:
    _check_outputs(options)
    extra = {flag: value for flag in _TAKEN_BY if (value := getattr(options, flag)) is not None}
    for flag in extra:
        if options.method not in _TAKEN_BY[flag]:
            raise ValueError(f"--{flag} goes with --method {', '.join(_TAKEN_BY[flag])}")
    model = load(options.file, options.name, dt=options.dt)
    if isinstance(model, ct.FrequencyResponseData) and options.method not in _FOR_DATA:
        raise ValueError("the file holds frequency data, which --method hinf, fit or process takes")
    reduce = _METHODS[options.method]
    reduced, info = reduce(model, options.order, tol=options.tol, return_info=True, **extra)
    if options.method in _FOR_STRUCTURES:
        _ = info.error  # printing alone measures nothing, and these methods have no bound to show
    print(str(info).partition("\n")[2])
    if options.output:
        save(options.output, reduced)
    if options.plot:
        _save_plot(options, model, reduced, info)


def _save_plot(options: argparse.Namespace, *results: Any) -> None:
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")  # without pyplot, no screen is needed
    error_plot(*results, ax=figure.subplots(2, sharex=True), title=options.file.name)
    with replacing(options.plot) as file:
        figure.savefig(file, format=_picture_format(options.plot), dpi=120)


def _picture_format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse bad output paths before the work is done."""
    outputs = [path for path in (options.output, options.plot) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("-o and --plot name the same file")
    for path in outputs:
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and any(map(path.samefile, source_files(options.file.expanduser()))):
            raise ValueError(f"{path} is the input file, which is never overwritten")
    if (
        options.plot
        and _picture_format(options.plot) not in FigureCanvasBase.get_supported_filetypes()
    ):
        raise ValueError(f"cannot write {options.plot}: use a picture type such as .png or .pdf")


def _lacks_a_size(options: argparse.Namespace) -> bool:
    by_band = options.method in ("modal", "structure-modal") and options.band
    return options.order is None and options.tol is None and not (by_band or options.keep)


def _tell(kind: str, message: object, *_: Any) -> None:
    print(f"control-mor: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the console lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    options = (parser := _parser()).parse_args(arguments)
    if options.run is _reduce and _lacks_a_size(options):
        parser.error("one of the arguments --order --tol is required")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # those are between the libraries
        warnings.showwarning = partial(_tell, "warning")
        try:
            options.run(options)
        except (ValueError, StructureError, OSError, ImportError, MemoryError) as error:
            _tell("error", str(error) or "out of memory")
            return 1
        except KeyboardInterrupt:
            _tell("error", "interrupted")
            return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
