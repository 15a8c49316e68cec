"""Gao (2016): Nyquist curves of a fractional system's Lanczos models, and error against bound."""

import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

G = mor.examples.gao()
models, infos = mor.krylov_reduce(G, [3, 4, 5], return_info=True)

_, (nyquist, errors) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
s, omega = 1j * np.geomspace(1e-6, 1e8, 600), np.geomspace(0.1, 100, 60)
nyquist.plot(G(s).real, G(s).imag, "k", linewidth=2, label="full, order 10")
for i, (Gr, info) in enumerate(zip(models, infos, strict=True)):
    name = f"order {info.order}"
    nyquist.plot(Gr(s).real, Gr(s).imag, f"C{i}--", label=name)
    errors.loglog(omega, abs(G(1j * omega) - Gr(1j * omega)), f"C{i}", label=name)
    errors.loglog(omega, info.bound_at(omega), f"C{i}:", label="its bound")

nyquist.set(xlabel="Real part", ylabel="Imaginary part", title="Nyquist curves, ω > 0")
errors.set(xlabel="Frequency [rad/s]", ylabel="Error", title="Error and bound")
nyquist.legend()
errors.legend(loc="lower right", fontsize="small")
plt.show()
