"""Timing, peak memory, and the rows of the table."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import control_mor_ext as mor

sys.path.append(str(Path(__file__).parents[1]))  # the tests' random models


def timed(function, repeats=1):
    """The shortest time of some runs, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def _with_memory(function, arguments):
    result = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return *result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_own_process(function, *arguments):
    """The function's results, followed by the process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, arguments).result()


def row(case, measure, value, *, at_most=None, at_least=None, detail=""):
    met = value <= at_most if at_least is None else value >= at_least
    target = f"≤ {at_most:g}" if at_least is None else f"≥ {at_least:g}"
    shown = f"{value:.0f}" if value >= 100 else f"{value:.4g}" if value < 0.2 else f"{value:.3g}"
    return f"| {case} | {measure} | {shown}{'' if met else ' (missed)'} | {target} | {detail} |"


def data_models(*names):
    """The named files of the SLICOT collection, if CONTROL_MOR_DATA says where they are."""
    folder = os.environ.get("CONTROL_MOR_DATA")
    return {name: mor.load(Path(folder) / f"{name}.mat") for name in names if folder}


def relative_peak_error(G, approximation, omega):
    exact = G(1j * omega)
    return np.abs(exact - approximation(1j * omega)).max() / np.abs(exact).max()


def quiet_pymor():
    from pymor.core.logger import set_log_levels

    set_log_levels({"pymor": "ERROR"})
