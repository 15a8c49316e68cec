"""Design a controller on a reduced model, and check it on the full plant.

The plant is a heated bar of 300 cells. Some of the heat at its far end comes back to the heater
2 s later, and the heater itself responds after 0.3 s.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

# 1. The plant.
n = 300
A = 0.2 * n**2 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) - 0.5 * np.eye(n)
A[0, 0] = A[-1, -1] = A[0, 0] + 0.2 * n**2  # both ends are insulated
heater, sensor, far_end = n * np.eye(n, 1), np.eye(1, n, n // 2), np.eye(1, n, n - 1)
bar = mor.delay_ss(A, 0.3 * heater @ far_end, heater, sensor, 0, tau=2.0)
plant = mor.with_delay(bar, input_delay=0.3, inputs="heat", outputs="temperature")

# 2. The smallest model that is sure to be within 0.02 of it at every frequency.
small, info = mor.balred(plant, tol=0.02, return_info=True)
print(info)

# 3. A PI controller, with the gain that leaves the small model a gain margin of 4.
shape = ct.tf([2.5, 1], [2.5, 0])
controller = mor.margin(small * shape)[0] / 4 * shape
print(f"phase margin on the small model: {mor.margin(small * controller)[1]:.1f} degrees")

# 4. By the small-gain theorem, a product below one proves that the full loop is stable.
product = info.bound * mor.norm(mor.feedback(controller, small), "inf")
print(f"bound times peak controller effort: {product:.3f}")

# 5. The check on the full plant.
loops = [mor.feedback(model * controller) for model in (plant, small)]
print(f"the full loop is stable: {mor.is_stable(loops[0])}")
t = np.linspace(0, 25, 251)
full, reduced = (mor.step_response(loop, t).outputs for loop in loops)

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
top.plot(t, full, "k", label=f"full plant, {n} states")
top.plot(t, reduced, "C1--", label=f"design model, {small.nstates} states")
top.set(ylabel="Temperature [K]", title="Closed-loop response to a set-point step")
top.legend()
bottom.plot(t, full - reduced, "C1")
bottom.set(xlabel="Time [s]", ylabel="Difference [K]")
plt.show()
