"""Traffic assignment: the equilibrium minimises Beckmann's potential, and the oracle is a shortest path.

In Braess's network a free short cut makes everybody slower.
"""

import matplotlib.pyplot as plt
import numpy as np

import torch_fw as fw

edges = [(0, 1), (1, 3), (0, 2), (2, 3), (1, 2)]  # the last is the short cut
base, per_car = (
    np.array([0, 45, 45, 0, 0.0]),
    np.array([0.01, 0, 0, 0.01, 0]),
)  # minutes = base + per_car·cars


def journey_time(roads, cars):
    flows = fw.FlowPolytope(edges[:roads], source=0, sink=3, demand=cars)
    start = cars * np.array([1.0, 1, 0, 0, 0])[:roads]
    x = fw.minimize(fw.Quadratic(np.diag(per_car[:roads]), base[:roads]), start, flows).x
    return x @ (base[:roads] + per_car[:roads] * x) / cars


demands = np.arange(500, 12_001, 500)
without, with_short_cut = (np.array([journey_time(roads, cars) for cars in demands]) for roads in (4, 5))
print(f"4,000 cars take {without[7]:.0f} minutes without the short cut and {with_short_cut[7]:.0f} with it")

plt.plot(demands, without, label="without the short cut")
plt.plot(demands, with_short_cut, label="with it")
plt.gca().set(xlabel="cars", ylabel="minutes at equilibrium")
plt.legend()
plt.savefig("traffic.png")
