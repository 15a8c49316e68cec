"""A record as evidence: the response of a result to its inputs, beside the noise that it shows."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ...analysis.frequency.misfit import Weighting
from ...numerics.linalg.matrices import Array
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.transform.arithmetic import entries
from ..framework.evidence import Evidence, Misses
from .record_fit import OutputFit
from .records import Path

# A misfit is far above the noise from this factor on, if it is also this fraction of the output.
_FAR_ABOVE, _VISIBLE = 4.0, 0.01
# A bad sample stands out by so many times what nine in ten misfits differ from the next.
_STANDS_OUT = 10.0


@dataclass(frozen=True, eq=False)
class Recorded(Evidence):
    """For each trace and each output, how the fit takes the record to start."""

    fits: list[list[OutputFit]]

    def misses(self, small: Realization, weighting: Weighting, at: Array | None = None) -> Misses:
        """At each sample of each output, from the matrices of the result."""
        errors = np.concatenate([np.abs(misfit) for *_, misfit in self._misfits(small)])
        size = max(np.ptp(row[0].record.outputs, axis=1).max() for row in self.fits)
        return Misses(np.arange(len(errors)), errors, np.full(len(errors), size))

    def doubt(self, small: Realization) -> str | None:
        """Inputs that are hard to tell apart, a bad sample, or a misfit far above the noise.

        The noise is what changes from sample to sample.
        """
        if which := self.fits[0][0].record.hardly_apart:
            return (
                f"the inputs {which} move almost together, so the record can hardly tell their "
                "effects apart, and one may have got the gain of another; move them one at a time"
            )
        for i, output, misfit in self._misfits(small):
            which = f" of output {i}" * (len(small.D) > 1)
            if (bad := _bad_sample(output, misfit)) is not None:
                return (
                    f"sample {bad}{which}, {output[bad]:.4g}, is far from its neighbours, and may "
                    "have spoilt the parameters; remove that row from the record"
                )
            size, noise = np.sqrt(np.mean(misfit**2)), np.sqrt(np.mean(np.diff(misfit, 2) ** 2) / 6)
            if size > max(_FAR_ABOVE * noise, _VISIBLE * np.std(output)):
                return (
                    f"the rms misfit{which}, {size:.3g}, is far above the noise of about "
                    f"{noise:.2g}, so the parameters may be biased; the plant may need another "
                    "order or another input, or the record may hold a drift, a load step, or the "
                    "late effect of moves from before it began"
                )
        return None

    def _misfits(self, small: Realization) -> list[tuple[int, Array, Array]]:
        found = []
        for trace, row in enumerate(self.fits):
            for i, fit in enumerate(row):
                record, output = fit.record, fit.record.outputs[i]
                misfit = output - fit.offset
                for j, state in enumerate(fit.states):
                    misfit = misfit - state @ fit.paths[j].free(record.times)
                    if (entry := entries(small, [i], [trace + j])).n:
                        gain, path = _path_of(entry)
                        step = (record.inputs[j, 0] - fit.resting[j]) * path.to_step(record.times)
                        misfit = misfit - gain * (path.to_moves(record, j) + step)
                found.append((i, output, misfit))
        return found


def _bad_sample(output: Array, misfit: Array) -> int | None:
    """The worst of those that stand out alone, both in the output and in the misfit."""
    spikes = [np.abs(one - median_filter(one, 5, mode="mirror")) for one in (output, misfit)]
    worst = int((heights := np.minimum(*spikes)).argmax())
    usual = np.quantile(np.abs(np.diff(misfit)), 0.9)
    return worst if heights[worst] > max(_STANDS_OUT * usual, _VISIBLE * np.ptp(output)) else None


def _path_of(entry: Realization) -> tuple[float, Path]:
    split = dead_time(entry)
    A, B, C = split.core.A, split.core.B, split.core.C
    below = np.trim_zeros(np.poly(A).real, "b")[::-1]
    gain = (C @ np.linalg.matrix_power(A, len(A) - 1) @ B).item() / below[0]
    wait = float(split.inputs[0] + split.outputs[0])
    return gain, Path(wait, tuple(below[1:] / below[0]), len(below) <= len(A))
