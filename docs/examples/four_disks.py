"""An assignment: reduce the LQG controller of Enns' four disks, and keep its loop."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

G, K = mor.examples.four_disks()
T, orders = ct.feedback(G * K), [6, 5, 4, 3, 2]
weights = {"output_weight": ct.feedback(G, K), "input_weight": 1 - T}
controllers = {
    "balred": mor.balred(K, orders),
    "Enns' weights": mor.weighted_balred(K, orders, **weights),
    "controller_reduce": mor.controller_reduce(K, orders, plant=G),
}

omega = np.geomspace(3e-3, 5, 2000)
_, axes = plt.subplots(figsize=(7.5, 3.9), layout="constrained")
axes.loglog(omega, abs(T(1j * omega)), "k", linewidth=2, label="T with 8 states")
for name, reduced in controllers.items():
    loops = [ct.feedback(G * Kr) for Kr in reduced]
    changes = [
        f"{mor.norm(T - Tr, 'inf'):.3g}" if mor.is_stable(Tr) else "unstable" for Tr in loops
    ]
    print(f"| {name} | {' | '.join(changes)} |")
    axes.loglog(omega, abs((T - loops[2])(1j * omega)), label=f"its change: {name}")
axes.set(xlabel="Frequency [rad/s]", ylabel="Gain", ylim=(1e-4, 3), title="Controllers of order 4")
axes.legend(fontsize="small")
plt.show()
