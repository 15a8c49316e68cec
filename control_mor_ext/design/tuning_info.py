"""What a tuning reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.frequency.frequency_scan import swept_form
from ..analysis.frequency.margins import stability_margins
from ..analysis.frequency.norms import peak_gain
from ..models.structured import wrap
from ..models.support.display import as_html, as_text
from ..pickling import Picklable
from ..realization.base.dead_time import dead_time
from ..realization.base.form import Realization
from ..realization.base.wiring import cascade, feed_back
from ..realization.transform.arithmetic import negated
from .plants import Plant, Plants


@dataclass(frozen=True, eq=False)
class TuningInfo(Picklable):
    """The account of a tuned controller, returned with ``return_info=True``.

    For several plants, or a range of delays, each figure is the worst that was found.

    Attributes
    ----------
    stable : bool
        Whether the loop is stable, by the root count on the plant as given. It always is: a search
        that fails raises an error.
    cost : float
        The peak that was minimised. From `stabilize`, the largest real part of a root; in discrete
        time, that of log(z) / dt.
    parameters : dict
        From `pidtune`: 'kp', 'ki', 'kd' and 'tf', and for a FOPID the orders 'lambda' and 'mu'.
        With several loops the gains are matrices, and the others have a value for each error
        signal. From the other functions: the controller's 'A', 'B', 'C' and 'D'.
    ms, mt : float
        The peaks of the sensitivity S and of T = I - S, at the plant's output.
    gain_margin, phase_margin, crossover : float or None
        For one loop: a factor, an angle in degrees, and the frequency of that angle in rad/s.

    Examples
    --------
    >>> C, info = mor.pidtune(ct.tf(1, [1, 3, 3, 1]), "PI", wc=0.5205, return_info=True)
    >>> print(info)
    <TuningInfo>
    stable: yes
    cost: 2.202
    kp: 1.137
    ki: 0.4541
    kd: 0
    tf: 0
    ms: 1.629
    mt: 1.021
    gain margin: 4.402
    phase margin: 60
    crossover: 0.5205
    """

    stable: bool
    cost: float
    parameters: dict[str, Any]
    ms: float
    mt: float
    gain_margin: float | None = None
    phase_margin: float | None = None
    crossover: float | None = None

    def _facts(self) -> dict[str, str]:
        numbers = {"cost": self.cost, **self.parameters}
        for name in ("ms", "mt", "gain_margin", "phase_margin", "crossover"):
            numbers[name.replace("_", " ")] = getattr(self, name)
        shown = {name: value for name, value in numbers.items() if value is not None}
        return {"stable": "yes" if self.stable else "no"} | {
            name: _brief(value) for name, value in shown.items() if np.size(value)
        }

    def __str__(self) -> str:
        return as_text("<TuningInfo>", self._facts(), {})

    def _repr_html_(self) -> str:
        return as_html("TuningInfo", self._facts(), {})


def _brief(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    rows = (" ".join(f"{entry + 0.0:.4g}" for entry in row) for row in np.atleast_2d(value))
    return f"[{'; '.join(rows)}]"


def peak(system: Realization) -> tuple[float, float]:
    """The norm of a stable system, and the frequency at which it is reached."""
    return peak_gain(swept_form(dead_time(system).core))


def sensitivities(plant: Plant, K: Realization) -> tuple[Realization, Realization]:
    """S and T at the plant's output."""
    gain, one = negated(cascade(K, plant.inner)), Realization.gain(np.eye(plant.shape[1]))
    return feed_back(one, gain, -1), feed_back(gain, one, -1)


def margins(plants: Plants, K: Realization) -> dict[str, float]:
    """The smallest margins of a single loop; nothing for several loops."""
    if plants.shape != (1, 1):
        return {}
    found = [stability_margins(wrap(negated(cascade(K, one.inner)))) for one in plants.members]
    worst = min(found, key=lambda one: abs(one[1]))
    gain = min((one[0] for one in found), key=lambda factor: abs(np.log(factor)))
    return {"gain_margin": gain, "phase_margin": worst[1], "crossover": worst[4]}


def report(plants: Plants, K: Realization, cost: float, parameters: dict[str, Any]) -> TuningInfo:
    """The report on a controller whose loops were found stable."""
    peaks = plants.worst(lambda plant: np.array([peak(one)[0] for one in sensitivities(plant, K)]))
    ms, mt = peaks.tolist()
    return TuningInfo(True, float(cost), parameters, ms, mt, **margins(plants, K))
