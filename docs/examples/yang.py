"""Yang et al. (2007): the table of errors and bounds for an unstable discrete system."""

import matplotlib.pyplot as plt

import control_mor_ext as mor

G = mor.examples.yang()
models, infos = mor.unstable_balred(G, [5, 4, 3, 2, 1], return_info=True)

print("order    error    bound")
for Gr, info in zip(models, infos, strict=True):
    print(f"{info.order:5} {mor.norm(G - Gr, 'inf'):8.4f} {info.bound:8.4f}")

mor.error_plot(G, models[:3:2], infos[:3:2], title="An unstable discrete system")
plt.show()
