"""A cantilever with lumped masses, from its matrices to three reduced structures."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import control_mor_ext as mor

n = 100  # elements, each with a deflection and a rotation at its end
units = np.outer([n, 1, n, 1], [n, 1, n, 1])
element = n * units * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
K = sp.lil_array((2 * n + 2, 2 * n + 2))
for i in range(0, 2 * n, 2):
    K[i : i + 4, i : i + 4] += element
K, M = K[2:, 2:].tocsc(), sp.diags_array(np.tile([1 / n, 0], n))  # the first node is clamped
tip = np.eye(2 * n)[-2]
beam = mor.second_order_ss(M, 0.1 * M + 2e-5 * K, K, tip, tip, name="the cantilever")

reduced = [
    mor.structure_reduce(beam, 10),
    mor.structure_reduce(beam, 10, "modal"),
    mor.structure_reduce(beam, 10, "craig_bampton", keep=[2 * n - 2]),
]
labels = ["balanced", "modal", "Craig-Bampton"]
mor.error_plot(beam, reduced, omega=np.geomspace(0.5, 2000, 1500), label=labels)
plt.show()
