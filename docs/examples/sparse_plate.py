"""A sparse model with 10,000 states that is stable only for its own delay."""

import matplotlib.pyplot as plt

import control_mor_ext as mor

G = mor.examples.plate(100)
models, infos = mor.balred(G, [4, 8], return_info=True)
print(infos[-1])

mor.error_plot(G, models, infos, title="A plate with delayed cooling")
plt.show()
