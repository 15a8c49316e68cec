"""A platoon of 20 cars: its stable delays, its reduction, and both step responses."""

import matplotlib.pyplot as plt
import numpy as np

import control_mor_ext as mor

cars, tau = 20, 0.05
# Each car has a position, a speed and an acceleration. It reacts late to the gap and to the
# difference in speed, and keeps a headway of one second.
car, engine = [[0, 1, 0], [0, 0, 1], [0, 0, -4]], np.array([[0], [0], [4]])
ahead, own = engine * [0.875, 2.5, 0], engine * [0.875, 2.5 + 0.875, 0]
A = np.kron(np.eye(cars), car)
Ad = np.kron(np.eye(cars, k=-1), ahead) - np.kron(np.eye(cars), own)
first_engine, last_position = np.eye(3 * cars)[2], np.eye(3 * cars)[-3]
G = mor.delay_ss(A, Ad, first_engine, last_position, 0, tau)

print("stable for delays in", mor.stable_delays(G, 2).round(4))
Gr, info = mor.balred(G, 12, return_info=True)
print(info)

t, y = mor.step_response(G)
yr = mor.step_response(Gr, t).outputs
_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.6), layout="constrained")
top.plot(t, y, label=f"{G.nstates} states")
top.plot(t, yr, "--", label=f"{Gr.nstates} states")
top.set(ylabel="Position of the last car [m]", title="A step in the first car's engine")
top.legend()
bottom.plot(t, y - yr, "C2")
bottom.set(xlabel="Time [s]", ylabel="Error [m]")
plt.show()
