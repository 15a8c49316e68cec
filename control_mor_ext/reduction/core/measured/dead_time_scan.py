"""The misfit of a path at every dead time that a record allows, from a few correlations.

A dead time only shifts the path's responses. So their products with the output, and with all that
is fitted beside them, are cross-correlations, which one FFT gives for all shifts.
"""

import numpy as np
from scipy import fft

from ....numerics.linalg.matrices import Array, independent_columns

# A shifted response counts as explained by the other columns within this fraction of its energy.
_EXPLAINED = 1e-9


def misfits_by_shift(times: Array, output: Array, shifted: list[Array], beside: Array) -> Array:
    """The least sum of squares, for each whole number of steps of an even grid as long as `times`.

    The rows of `shifted`, which are one or two, and those of `beside` each get their best factor.
    """
    count, even = len(times), np.linspace(0, times[-1], len(times))
    (output,), moved, beside = (
        np.array([np.interp(even, times, row) for row in rows])
        for rows in ([output], shifted, beside)
    )
    basis = independent_columns(beside.T).T
    rest, size = output - basis @ output @ basis, fft.next_fast_len(2 * count, real=True)
    spectra = fft.rfft(np.vstack([rest, basis]), size) * fft.rfft(moved, size).conj()[:, None]
    products = fft.irfft(spectra, size)[:, :, :count]
    energies = np.cumsum(moved[:, None] * moved, axis=2)[:, :, ::-1]
    left = energies - np.einsum("akl,bkl->abl", products[:, 1:], products[:, 1:])
    floors = _EXPLAINED * np.diag(energies[:, :, 0]) + np.finfo(float).tiny
    first, energy = products[0, 0], np.maximum(left[0, 0], 0) + floors[0]
    explained = first**2 / energy
    if len(moved) == 2:  # the second response counts with what the first leaves of it
        share = left[0, 1] / energy
        remainder = np.maximum(left[1, 1] - share * left[0, 1], 0) + floors[1]
        explained += (products[1, 0] - share * first) ** 2 / remainder
    return np.asarray(rest @ rest - explained)
