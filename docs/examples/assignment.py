"""An assignment: reduce one plant to four states by each method, and compare the errors."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

A = np.eye(24, k=-1) - np.eye(24, k=1) - np.diag([0.05, 0.6] * 12)  # an RLC ladder
G = ct.ss(A * np.geomspace(1, 0.1, 24)[:, None], np.eye(24, 1), np.eye(1, 24), 0.02)
results = {
    "truncation": mor.balred(G, 4, return_info=True),
    "residualisation": mor.balred(G, 4, "matchdc", return_info=True),
    "Hankel norm": mor.hankel_reduce(G, 4, return_info=True),
    "modal": mor.modal_reduce(G, 4, return_info=True),
    "relative": mor.relative_balred(G, 4, return_info=True),
    "passive": mor.passive_balred(G, 4, return_info=True),
    "below 0.2 rad/s": mor.weighted_balred(G, 4, band=(0, 0.2), return_info=True),
    "smallest peak": mor.hinf_reduce(G, 4, return_info=True),
}

print("| Method | Peak error | Relative | At DC | Bound |\n|---|---|---|---|---|")
for name, (Gr, info) in results.items():
    peak, relative = mor.norm(G - Gr, "inf"), mor.norm((G - Gr) * G**-1, "inf")
    bound = f"{info.bound:.2g} ({info.bound_on})" if info.bound else "none"
    print(f"| {name} | {peak:.2g} | {relative:.2g} | {abs((G - Gr).dcgain()):.4f} | {bound} |")

omega = np.geomspace(1e-3, 1e2, 600)
_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 5.6), layout="constrained")
top.loglog(omega, abs(G(1j * omega)), "k", linewidth=2, label="24 states")
for name, (Gr, _) in results.items():
    top.loglog(omega, abs(Gr(1j * omega)), "--", linewidth=1, label=name)
    bottom.loglog(omega, abs(G(1j * omega) - Gr(1j * omega)))
top.set(ylabel="Impedance [ohm]", title="An RLC ladder with four states, by eight methods")
top.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
bottom.set(xlabel="Frequency [rad/s]", ylabel="Error [ohm]", ylim=(1e-5, None))
plt.show()
