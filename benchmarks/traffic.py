"""`fw.solve_traffic` against AequilibraE's bi-conjugate Frank-Wolfe, in one run; then its memory.

OMP_NUM_THREADS=1 python benchmarks/traffic.py FOLDER [--cap ITERATIONS] [--grids 30 60]

FOLDER holds NAME_net.tntp and NAME_trips.tntp. Times are CPU seconds on one core, without reading the files.
The comparison needs `pip install aequilibrae`, and is left out without it.
"""

import argparse
import importlib.util
import os
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import torch_fw as fw
from torch_fw.problems._assignment import Assignment
from torch_fw.problems._traffic import link_costs

PUBLISHED = {"SiouxFalls": 4231335.287107, "Barcelona": 1265654.922032, "ChicagoSketch": 17313018.738748}
WEIGHTS = {"ChicagoSketch": {"toll_weight": 0.02, "length_weight": 0.04}}


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def aequilibrae(network, cap):
    """Return the link flows, the iterations, the gap and the seconds of a run to 1e-6."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    zones = np.arange(1, max(network.origins.max(), network.destinations.max()) + 1)
    ids = np.arange(1, len(network.tails) + 1)
    links = {"link_id": ids, "a_node": network.tails, "b_node": network.heads, "direction": 1}
    links |= {"capacity": network.capacity, "b": network.b, "surcharge": network.surcharges}
    # It refuses a time of 0 and a power below 1. These networks have such powers only where b is 0.
    links |= {"time": network.free_time.clip(1e-9), "power": network.power.clip(1)}
    graph = Graph()
    graph.network = pd.DataFrame(links)
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows((network.first_thru_node or 1) > 1)

    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:] = zones, 0
    matrix.matrices[network.origins - 1, network.destinations - 1, 0] = network.trips
    matrix.computational_view(["trips"])
    cars = TrafficClass("cars", graph, matrix)
    if network.surcharges.any():
        cars.set_fixed_cost("surcharge")

    run = TrafficAssignment()
    run.set_classes([cars])
    run.set_vdf("BPR")
    run.set_vdf_parameters({"alpha": "b", "beta": "power"})
    run.set_capacity_field("capacity")
    run.set_time_field("time")
    run.set_cores(1)
    run.set_algorithm("bfw")
    run.max_iter, run.rgap_target = cap, 1e-6
    seconds = timed(run.execute)[1]
    flows = run.results()["PCE_tot"].reindex(ids).fillna(0).to_numpy()
    return flows, run.assignment.iter, run.assignment.rgap, seconds


def imbalance(network, flows):
    size = network.nodes[-1] + 1
    ends = np.r_[network.heads, network.origins], np.r_[network.tails, network.destinations]
    lost = np.subtract(*(np.bincount(nodes, np.r_[flows, network.trips], size) for nodes in ends))
    return f"at most {lost.max():.3g} trips vanish, at node {lost.argmax()}"


def compare(name, network, cap):
    (rough, quick), (result, slow) = (
        min((timed(lambda gap=gap: fw.solve_traffic(network, gap)) for _ in range(2)), key=lambda run: run[1])
        for gap in (1e-6, 1e-10)
    )
    print(f"{name}: {network}")
    print(f"  ours to 1e-6: {quick:.3f} s, {rough.nit} iterations, gap {rough.gap:.1e}")
    print(f"  ours to 1e-10: {slow:.3f} s, {result.nit} iterations, gap {result.gap:.1e}")
    print(f"  potential {result.fun:.6f}, published {PUBLISHED.get(name, np.nan):.6f}", flush=True)
    if importlib.util.find_spec("aequilibrae"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            flows, iterations, gap, theirs = aequilibrae(network, cap)
        above = link_costs(network, system_optimum=False).potential(flows) / result.fun - 1
        print(f"  AequilibraE: {theirs:.1f} s, {iterations} iterations, gap {gap:.1e}")
        print(f"  its potential over ours, less 1: {above:.0e}; {imbalance(network, flows)}")
        print(f"  its time over ours: {theirs / quick:.1f} to 1e-6, {theirs / slow:.1f} to 1e-10", flush=True)


def grid(side):
    """Return a square city of two-way streets, with trips between a tenth of its crossings."""
    rng, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    a, b = np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])
    zones = rng.choice(nodes.size, nodes.size // 10, replace=False)
    origins, destinations = np.repeat(zones, len(zones)), np.tile(zones, len(zones))
    distance = np.abs(np.subtract(np.divmod(origins, side), np.divmod(destinations, side))).sum(0)
    return fw.RoadNetwork(
        np.append(a, b),
        np.append(b, a),
        free_time=rng.uniform(0.5, 2, 2 * len(a)),
        capacity=rng.uniform(600, 2000, 2 * len(a)),
        origins=origins,
        destinations=destinations,
        trips=200 * np.exp(-distance / 4) * rng.exponential(size=len(origins)),
    )


def memory(name, network):
    tracemalloc.start()
    method, entries = Assignment(network, link_costs(network, system_optimum=False), np.inf), 0
    while method.examine() > 1e-10:
        entries = max(entries, sum(routes.paths.nnz for routes in method.routes))
        method.advance(1e-10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pairs, links = sum(len(routes.pairs.trips) for routes in method.routes), len(network.tails)
    sizes = f"{pairs:,} | {links:,} | {entries:,} | {peak / 1e6:.1f} | {8 * pairs * links / 1e6:,.1f}"
    print(f"| {name} | {sizes} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cap", type=int, default=5000, help="the most iterations for AequilibraE")
    parser.add_argument("--grids", nargs="*", type=int, default=[30, 60], help="sides of cities for memory")
    arguments = parser.parse_args()
    networks = {}
    for path in sorted(arguments.folder.glob("*_net.tntp")):
        name = path.name.removesuffix("_net.tntp")
        networks[name] = fw.read_tntp(path, path.with_name(f"{name}_trips.tntp"), **WEIGHTS.get(name, {}))
        compare(name, networks[name], arguments.cap)
    print("\n| Network | Pairs | Links | Links on all paths, at most | Peak, MB | 8·pairs·links, MB |")
    for name, network in (networks | {f"{side}×{side} grid": grid(side) for side in arguments.grids}).items():
        memory(name, network)
