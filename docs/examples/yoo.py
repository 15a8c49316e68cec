"""Yoo (2004): the error of the coprime factors of an unstable system with a varying delay."""

import matplotlib.pyplot as plt

import control_mor_ext as mor

G = mor.examples.yoo()
Gr, info = mor.coprime_balred(G, 3, return_info=True)
full, reduced = info.factors
print(info)
print(f"error of the factors at a delay of 1 s: {mor.norm(full - reduced, 'inf'):.3f}")

mor.error_plot(G, Gr, info, title="An unstable delay system")
plt.show()
