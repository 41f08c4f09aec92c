"""Networks for the tests, and checks that share no code with the solver."""

import numpy as np

import torch_fw as fw


def hard_network(seed, side=4, zones=5, load=1.0, powers=(0, 0.3, 0.5, 1, 2.5, 4, 6.87)):
    """A grid with parallel links, loops, cycles of zero cost, constant costs, tolls and closed zones."""
    rng, nodes = np.random.default_rng(seed), zones + np.arange(side * side).reshape(side, side)
    streets = np.c_[np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])]
    connectors = np.c_[np.tile(np.arange(zones), 2), rng.choice(nodes.ravel(), 2 * zones)]
    edges = np.r_[streets, streets[::5], connectors, [[0, 0], [zones, zones]]]
    free_time = rng.uniform(0.5, 3, len(edges)) * (rng.random(len(edges)) > 0.15)
    edges, count = 7 * np.r_[edges, edges[:, ::-1]] - 3, 2 * len(edges)
    origins, destinations = 7 * np.indices((zones, zones)).reshape(2, -1) - 3
    return fw.RoadNetwork(
        *edges.T,
        free_time=np.tile(free_time, 2),
        capacity=rng.uniform(0.3, 2, count),
        b=rng.choice([0, 0.15, 0.15, 1, 1], count),
        power=rng.choice(powers, count),
        toll=rng.choice([0, 0, 0, 5], count),
        toll_weight=0.1,
        origins=origins,
        destinations=destinations,
        trips=rng.exponential(2 * load / zones, zones**2) * (rng.random(zones**2) > 0.1),
        first_thru_node=7 * zones - 3,
    )


def relative_gap(network, flows, system_optimum=False):
    """Check that the flows are conserved, and return their gap by Floyd and Warshall's method."""
    n, nodes = network, network.nodes
    tails, heads, origins, destinations = (
        nodes.searchsorted(each) for each in (n.tails, n.heads, n.origins, n.destinations)
    )
    trips = n.trips * (origins != destinations)
    through, also = (
        np.bincount(links, flows, len(nodes)) - np.bincount(ends, trips, len(nodes))
        for links, ends in ((tails, origins), (heads, destinations))
    )
    closed = nodes < (-np.inf if n.first_thru_node is None else n.first_thru_node)
    assert flows.min() >= 0
    assert max(np.abs(through - also).max(), np.abs(through[closed]).max(initial=0)) <= 1e-13 * trips.sum()

    delay = n.b * (flows / n.capacity) ** n.power * (n.power + 1 if system_optimum else 1)
    costs = n.free_time * (1 + delay) + n.toll_weight * n.toll + n.length_weight * n.length
    distance = np.where(np.eye(len(nodes)), 0, np.inf)
    np.minimum.at(distance, (tails, heads), costs)
    for k in np.flatnonzero(~closed):
        distance = np.minimum(distance, distance[:, k, None] + distance[k])
    return 1 - trips[trips > 0] @ distance[origins, destinations][trips > 0] / (flows @ costs)
