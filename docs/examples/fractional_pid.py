"""A fractional PID round a plant with dead time, against the same gains with whole orders."""

import matplotlib.pyplot as plt

import control_mor_ext as mor

s = mor.s
plant = 3.13 * mor.exp(-50 * s) / (433.33 * s + 1)
for integral, derivative in ((0.8968, 0.4773), (1, 1)):
    loop = (0.6152 + 0.01 / s**integral + 4.3867 * s**derivative) * plant
    response = mor.step_response(mor.feedback(loop), 1500)
    label = f"orders {integral} and {derivative}: phase margin {mor.margin(loop)[1]:.0f}°"
    plt.plot(response.time, response.outputs, label=label)
plt.gca().set(xlabel="Time [s]", ylabel="Output", title="Closed-loop step response")
plt.grid(alpha=0.3)
plt.legend()
plt.show()
