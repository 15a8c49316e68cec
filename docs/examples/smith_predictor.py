"""A Smith predictor, joined by signal names, and what a wrong dead time does to it."""

import control as ct
import matplotlib.pyplot as plt

import control_mor_ext as mor

lag, pi = ct.tf(2, [10, 1]), ct.tf([10, 1], [8, 0], inputs="e", outputs="u")
predictor = [
    ct.ss(lag, inputs="u", outputs="early"),
    mor.with_delay(lag, 15, inputs="u", outputs="expected"),
    ct.summing_junction(["r", "-y", "expected", "-early"], "e"),
    pi,
]
_, axes = plt.subplots(figsize=(7.5, 3.9), layout="constrained")
for delay in (15, 12, 18, 24):
    plant = mor.with_delay(lag, delay, inputs="u", outputs="y")
    loop = mor.interconnect([plant, *predictor], inputs="r", outputs="y")
    label = f"true dead time {delay} s" + ("" if mor.is_stable(loop) else ": unstable")
    axes.plot(*mor.step_response(loop, 150), label=label)

controller = mor.interconnect(predictor, inputs=["r", "y"], outputs="u")["u", "r"]
print(f"delay margin: {mor.delay_margin(controller * mor.with_delay(lag, 15)):.1f} s")
axes.set(xlabel="Time [s]", ylabel="Output", title="A Smith predictor that assumes 15 s")
axes.legend(fontsize="small")
plt.show()
