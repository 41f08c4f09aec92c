"""Traffic assignment in a city of two-way streets: where drivers go, and the tolls that would do better.

For a real network, use `fw.read_tntp("SiouxFalls_net.tntp", "SiouxFalls_trips.tntp")`.
"""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import torch_fw as fw

rng, nodes = np.random.default_rng(0), np.arange(144).reshape(12, 12)
streets = np.c_[np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])]
links = np.r_[streets, streets[:, ::-1]]
places = np.stack(np.divmod(links, 12), -1)  # of both ends of each link
avenue = np.isin(places, (2, 9)).all(1).any(1)
zones = rng.choice(nodes.size, 40, replace=False)

city = fw.RoadNetwork(
    *links.T,
    free_time=np.where(avenue, 1, 2) * rng.uniform(0.9, 1.1, len(links)),  # minutes
    capacity=np.where(avenue, 1500, 500),
    origins=np.repeat(zones, 40),
    destinations=np.tile(zones, 40),
    trips=rng.exponential(25, 40 * 40),
)
selfish, best = fw.solve_traffic(city), fw.solve_traffic(city, system_optimum=True)

# Pigou's toll charges each driver the delay that they cause to the others.
tolls = city.power * (city.times(best.x) - city.free_time)
tolled = fw.solve_traffic(dataclasses.replace(city, toll=tolls, toll_weight=1.0))

results = {"equilibrium": selfish, "system optimum": best, "equilibrium with tolls": tolled}
figure, panels = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
right = (places[:, 1] - places[:, 0])[:, None, ::-1] * [0.1, -0.1]  # each direction keeps to its side
for axes, (name, result) in zip(panels, results.items(), strict=True):
    minutes = result.x @ city.times(result.x) / city.trips.sum()
    print(f"{name}: {minutes:.2f} minutes a trip, gap {result.gap:.0e} after {result.nit} iterations")
    roads = LineCollection(places + right, linewidths=result.x / 600, array=result.x / city.capacity)
    roads.set(cmap="plasma", clim=(0, 2))
    axes.add_collection(roads)
    axes.set(title=f"{name}: {minutes:.2f} minutes", aspect=1, xlim=(-1, 12), ylim=(-1, 12))
    axes.axis("off")
figure.colorbar(roads, label="flow / capacity")
figure.savefig("traffic.png")
