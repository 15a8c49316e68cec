"""Balanced truncation against the smallest peak error, on a delay model and on a process."""

import control as ct
import matplotlib.pyplot as plt

import control_mor_ext as mor

G = mor.examples.random_delay(30, 2)
results = [reduce(G, 6, return_info=True) for reduce in (mor.balred, mor.hinf_reduce)]
models, infos = zip(*results, strict=True)
mor.error_plot(G, models, infos, label=["balred", "hinf_reduce"], title="30 states to 6")

P = ct.tf(1, [1, 1]) ** 8
orders = [1, 2, 3, 4, 5]
infos = [reduce(P, orders, return_info=True)[1] for reduce in (mor.balred, mor.hinf_reduce)]
mor.hsv_plot(P, infos[0] + infos[1], title="Eight equal lags")

plt.figure(figsize=(7.5, 3.9), layout="constrained")
models = {"eight equal lags": P, "half rule": mor.process_reduce(P, 2, "half_rule")}
for name, model in (models | {"optimal": mor.process_reduce(P, 2)}).items():
    response = mor.step_response(model, 25)
    plt.plot(response.time, response.outputs, "-" if model is P else "--", label=name)
plt.gca().set(xlabel="Time [s]", ylabel="Output", title="Second order plus dead time")
plt.grid(alpha=0.3)
plt.legend()
plt.show()
