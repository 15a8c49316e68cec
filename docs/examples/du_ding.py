"""Du and Ding (2015): first-order models of a discrete delay system, judged at low frequency."""

import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

G = mor.examples.du_ding()
models = {
    "full, order 4": G,
    "Suh's method": mor.balred(G, 1),
    "approximate Gramians": mor.interp_reduce(G, 1),
    **{f"ε = {epsilon}": mor.lowfreq_balred(G, 1, epsilon=epsilon) for epsilon in (10, 1, 0.1)},
}

omega, k = np.linspace(0, 0.1, 200), np.arange(500)
step, sine = 0.1 * (k >= 10), np.sin(0.05 * k) * ((k >= 10) & (k < 400))

figure, axes = plt.subplots(3, figsize=(8, 7), layout="constrained")
for name, model in models.items():
    style = {"color": "k", "linewidth": 2} if model is G else {"linestyle": "--"}
    axes[0].plot(omega, abs(model(np.exp(1j * omega))), label=name, **style)
    axes[1].plot(k, mor.forced_response(model, k, step).outputs, **style)
    axes[2].plot(k, mor.forced_response(model, k, sine).outputs, **style)

axes[0].set(xlabel="Frequency [rad/sample]", ylabel="Gain", title="Singular value")
axes[1].set(xlabel="Time k [samples]", ylabel="Output", title="Response to a step of 0.1")
axes[2].set(xlabel="Time k [samples]", ylabel="Output", title="Response to sin 0.05k")
figure.legend(loc="outside right upper")
plt.show()
