"""A whole job: reduce a large plant, tune on the small model, prove it on the large, and sample."""

import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

plate = mor.examples.fractional_plate(30, alpha=1)
G = mor.with_delay(plate / plate.dcgain(), 0.2)
Gr = mor.balred(G, 4)
C, info = mor.pidtune(Gr, "PID", return_info=True)
print(info, mor.nu_gap(G, Gr), mor.ncf_margin(Gr, C), sep="\n")

omega = np.geomspace(0.1, 100, 400)
S = 1 / (1 + Gr(1j * omega) * C(1j * omega))
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogx(omega, abs(S), label="S")
left.semilogx(omega, abs(1 - S), label="T")
left.semilogx(omega, abs(S * Gr(1j * omega)) / omega, label="S P / s")
left.axhline(1.4, color="k", linestyle="--", linewidth=1, label="ms")
left.set(xlabel="Frequency [rad/s]", ylabel="Gain", title="The PID on the small model")
left.legend(loc="center right", bbox_to_anchor=(1, 0.35))

dt, t = 0.01, np.linspace(0, 7, 701)
loops = {
    "PI, 900 states": mor.feedback(G, mor.pidtune(Gr, "PI")),
    "PID, 900 states": mor.feedback(G, C),
    "PID, sampled, 4 states": mor.feedback(Gr.sample(dt), C.sample(dt, "tustin")),
}
for (name, loop), style in zip(loops.items(), ("C3", "C0", "k:"), strict=True):
    right.plot(t, mor.step_response(loop, t).outputs, style, label=name)
right.set(xlabel="Time [s]", ylabel="Output", title="A step of the load")
right.legend()
plt.show()
