"""Zhang and Bai: the outputs of the full and the optimal second-order model for u = sin t."""

import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

G = mor.examples.zhang_bai()
Gr, info = mor.h2_reduce(G, 2, input="sine", omega=1, return_info=True)
print(Gr, info, sep="\n\n")

t = np.linspace(0, 25, 1001)
full, reduced = (mor.forced_response(model, t, np.sin(t)).outputs for model in (G, Gr))

_, axes = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
for i, ax in enumerate(axes):
    ax.plot(t, full[i], "k", label="full, order 4")
    ax.plot(t, reduced[i], "C1--", label="order 2")
    ax.set_ylabel(f"Output {i + 1}")
axes[0].set_title("Response to sin t")
axes[0].legend(loc="upper left", bbox_to_anchor=(1.01, 1))
axes[1].set_xlabel("Time [s]")
plt.show()
