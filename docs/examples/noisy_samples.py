"""A model of noisy samples of a frequency response, and one of a noisy step test."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

s, rng = mor.s, np.random.default_rng(1)
plant = mor.exp(-0.2 * s) * (s + 4) / ((2 * s + 1) * (s**2 + 0.3 * s + 9))
omega = np.geomspace(0.05, 20, 120)
noise = 0.03 * (rng.standard_normal(120) + 1j * rng.standard_normal(120))
data = ct.frd(plant(1j * omega) * (1 + noise), omega)
mor.error_plot(data, mor.fit(data, 3, relative=True, dead_time="auto", feedthrough=False))

t = np.linspace(0, 120, 241)
valve = np.where(t < 10, 40.0, 50.0)
rise = mor.forced_response(1.5 * mor.exp(-6 * s) / (20 * s + 1), t, valve - 40).outputs
record = ct.TimeResponseData(t, 70 + rise + 0.3 * rng.standard_normal(241), inputs=valve)
mor.error_plot(record, *mor.process_reduce(record, 1, return_info=True))
plt.show()
