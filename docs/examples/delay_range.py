"""A PI loop whose dead time is known to 20%: one reduced model for the whole range."""

import matplotlib.pyplot as plt

import control_mor_ext as mor
from control_mor_ext import exp, s

G = mor.feedback((0.3 + 0.1 / s) * exp(-s) / (s + 1) ** 5)
Gr, info = mor.hinf_reduce(G, 3, tau_range=(0.8, 1.2), return_info=True)
print(info)
mor.error_plot(G, Gr, info, title="A PI loop with a dead time from 0.8 to 1.2 s")
plt.show()
