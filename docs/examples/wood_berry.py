"""Wood and Berry's column (1973): decouplers, two PI loops, sampling, and a reduced model."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

lags = ct.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]])
G = mor.with_delay(lags, io_delay=[[1, 3], [7, 3]], outputs=["top", "bottom"])  # in minutes
decoupled = G * mor.combine([[1, -G[0, 1] / G[0, 0]], [-G[1, 0] / G[1, 1], 1]])
PI = ct.append(ct.tf([0.4, 0.05], [1, 0]), ct.tf([-0.08, -0.013], [1, 0]))
small, info = mor.hinf_reduce(decoupled[0, 0], 2, return_info=True)
print(G, info, f"the first loop's phase margin: {mor.margin(small * PI[0, 0])[1]:.0f}", sep="\n")

_, axes = plt.subplots(2, 2, sharex=True, sharey=True, figsize=(7.5, 4.8), layout="constrained")
loops = {"PI alone": G * PI, "decoupled": decoupled * PI}
loops["decoupled, sampled every 2 min"] = decoupled.sample(2) * ct.ss(PI).sample(2, "tustin")
for name, loop in loops.items():
    t, y = mor.step_response(mor.feedback(loop), np.arange(0, 80, loop.dt or 0.2))
    for i, j in np.ndindex(2, 2):
        axes[i, j].plot(t, y[i, j], "." if loop.dt else "-", markersize=3, label=name)
        axes[i, j].set(ylabel=G.output_labels[i], xlabel="Time [min]" * i)
        axes[0, j].set_title(f"A step of the {G.output_labels[j]} set point")
axes[0, 1].legend(fontsize="small")
plt.show()
