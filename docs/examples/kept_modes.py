"""The Hankel singular values of a plant with an integrator and an unstable mode."""

import control as ct
import matplotlib.pyplot as plt

import control_mor_ext as mor

G = ct.zpk([-3, -20], [0, 0.5, -1, -2, -5, -8, -15, -30, -50], 1e5, name="an unstable plant")
mor.hsv_plot(G)
plt.show()
