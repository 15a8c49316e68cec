"""A PI for one dead time, and a PI for a whole range of them."""

import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

P = mor.exp(-mor.s) / (5 * mor.s + 1)
designs = {"for 1 s": mor.pidtune(P), "for 0.5 to 2 s": mor.pidtune(P, tau_range=(0.5, 2))}

delays = np.linspace(0.25, 2.5, 19)
_, axes = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
for name, C in designs.items():
    peaks = [mor.norm(mor.feedback(1, P.with_tau(tau) * C), "inf") for tau in delays]
    axes.plot(delays, peaks, label=f"tuned {name}")
axes.axhline(1.4, color="k", linestyle="--", linewidth=1, label="ms")
axes.set(xlabel="True dead time [s]", ylabel="Peak of S")
axes.legend()
plt.show()
