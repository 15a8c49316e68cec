"""The pictures of the tutorial: a plant with dead time is reduced, and a PI loop is closed."""

import matplotlib.pyplot as plt

import control_mor_ext as mor

s = mor.s
lags = (10 * s + 1) * (4 * s + 1) * (2 * s + 1) * (s + 1) * (0.5 * s + 1) * (0.2 * s + 1)
G = 2 * (1 - 0.5 * s) * mor.exp(-s) / lags
mor.hsv_plot(G, title="The Hankel singular values of G")

Gr, info = mor.balred(G, 3, return_info=True)
mor.error_plot(G, Gr, info, title="G and its reduction to three states")

C = mor.pidtune(Gr, "PI")
plt.figure()
loops = [mor.feedback(plant * C) for plant in (G, Gr)]
mor.step_response(loops, 120).plot(label=["full plant", "reduced plant"], title="The closed loop")
plt.show()
