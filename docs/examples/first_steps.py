"""Choose an order for a delay model, reduce it, and look at the error."""

import matplotlib.pyplot as plt

import control_mor_ext as mor

G = mor.examples.random_delay(100, 2)
G.name = "a delay model with 100 states"
mor.hsv_plot(G)
mor.error_plot(G, *mor.balred(G, [6, 14], return_info=True))
plt.show()
