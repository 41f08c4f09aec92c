import dataclasses
import re
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_fw as fw
from tests.problems.roads import hard_network, relative_gap
from torch_fw import native
from torch_fw.problems import _balance, _routes, _sweep

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
POWERS = [(0, 0.3, 0.5, 1, 2.5, 4, 6.87), (4,), (0.1, 0.5, 0.9), (1,), (0, 1, 4, 16.8)]


def two_roads(**changes):
    """Pigou's example: one road takes 2 whatever happens, and one 1 + flow."""
    links = {"tails": [1, 1], "heads": [2, 2], "free_time": [2, 1], "b": [0, 1], "capacity": 1, "power": 1}
    return fw.RoadNetwork(**{**links, "origins": 1, "destinations": 2, "trips": 3, **changes})


@pytest.mark.parametrize(
    ("changes", "system_optimum", "flows", "fun"),
    [
        ({}, False, [2, 1], 5.5),
        ({}, True, [2.5, 0.5], 5.75),
        ({"toll": [0, 50], "toll_weight": 0.01}, False, [2.5, 0.5], 5.875),
        ({"length": [4, 2], "length_weight": 0.25}, False, [1.5, 1.5], 7.875),
        ({"power": 0, "b": [0, 1.5]}, False, [3, 0], 6),
        ({"power": 0.5, "capacity": [0, 0.25]}, False, [2.75, 0.25], 5.5 + 5 / 12),
        ({"free_time": 0, "heads": [2, 1]}, False, [3, 0], 0),
        ({"origins": [1, 2, 1], "destinations": 2, "trips": torch.tensor([1, 9, 2])}, False, [2, 1], 5.5),
        ({"destinations": 1}, False, [0, 0], 0),
        ({"origins": [], "destinations": [], "trips": []}, False, [0, 0], 0),
    ],
)
def test_two_roads_by_hand(changes, system_optimum, flows, fun):
    result = fw.solve_traffic(two_roads(**changes), system_optimum=system_optimum)
    assert result.success
    np.testing.assert_allclose(result.x, flows, atol=1e-8)
    assert result.fun == pytest.approx(fun)


def test_a_zone_is_crossed_only_where_that_is_allowed():
    pairs = {"origins": [1, 1, 2], "destinations": [3, 2, 3], "trips": [100, 10, 1]}
    network = fw.RoadNetwork([1, 2, 1], [2, 3, 3], free_time=[1, 1, 9], capacity=1, b=0, **pairs)
    for first, flows in ((None, [110, 101, 0]), (2, [110, 101, 0]), (3, [10, 1, 100]), (9, [10, 1, 100])):
        assert fw.solve_traffic(dataclasses.replace(network, first_thru_node=first)).x.tolist() == flows


@pytest.mark.parametrize("powers", POWERS, ids=str)
@pytest.mark.parametrize("load", [0.3, 3, 50])
@pytest.mark.parametrize("system_optimum", [False, True])
def test_hard_networks_reach_ten_digits(powers, load, system_optimum):
    for seed in range(3):
        network = hard_network(seed, load=load, powers=powers)
        result = fw.solve_traffic(network, system_optimum=system_optimum, max_iter=60)
        assert result.success
        assert result.gap <= 1e-10
        assert result.gap == pytest.approx(relative_gap(network, result.x, system_optimum), abs=1e-14)


@pytest.mark.parametrize("system_optimum", [False, True])
def test_the_minimum_is_cvxpys(system_optimum):
    n = hard_network(1, side=3, zones=4, powers=(0, 0.5, 1, 2.5, 4))
    incidence = 1.0 * (n.nodes[:, None] == n.heads) - (n.nodes[:, None] == n.tails)
    by_origin, rules = cp.Variable((4, len(n.tails)), nonneg=True), []
    for flows, origin in zip(by_origin, np.unique(n.origins), strict=True):
        arrivals = (n.nodes[:, None] == n.destinations) @ (n.trips * (n.origins == origin))
        rules.append(incidence @ flows == arrivals - arrivals.sum() * (n.nodes == origin))
        rules.append(flows[(n.tails < n.first_thru_node) & (n.tails != origin)] == 0)
    x = cp.sum(by_origin, 0)
    scales = n.free_time * n.b / n.capacity**n.power / (1 if system_optimum else n.power + 1)
    delays = sum(scales[n.power == p] @ cp.power(x[n.power == p], p + 1) for p in np.unique(n.power))
    least = cp.Problem(cp.Minimize((n.free_time + 0.1 * n.toll) @ x + delays), rules).solve("CLARABEL")
    assert fw.solve_traffic(n, system_optimum=system_optimum).fun == pytest.approx(least, rel=1e-6)


def test_newtons_step_ends_a_creep_that_sweeps_cannot(monkeypatch):
    network = hard_network(51, zones=6, load=50, powers=(4,))
    assert fw.solve_traffic(network, system_optimum=True, max_iter=20).success
    monkeypatch.setattr(_balance, "newton_flows", lambda *_: None)
    assert not fw.solve_traffic(network, system_optimum=True, max_iter=20).success


@pytest.mark.parametrize("powers", POWERS, ids=str)
def test_the_plain_sweep_matches_the_compiled_one(powers, monkeypatch):
    if _sweep.sweep_function() is None:
        pytest.skip("needs a C++ compiler")
    moved = []

    def both(choices, costs):
        compiled, plain = _sweep.sweep_over(choices, costs), _sweep._PlainSweep(choices, costs)

        def sweep(path_flows, link_flows):
            before, copies = link_flows.copy(), (path_flows.copy(), link_flows.copy())
            compiled(path_flows, link_flows)
            plain(*copies)
            np.testing.assert_allclose(np.append(*copies), np.append(path_flows, link_flows), atol=1e-9)
            moved.append(np.abs(link_flows - before).max())

        return sweep

    monkeypatch.setattr(_balance, "sweep_over", both)
    fw.solve_traffic(hard_network(2, load=3, powers=powers), gap=1e-5)
    assert max(moved) > 0.01


def test_without_a_compiler_there_is_a_warning_and_the_same_answer(monkeypatch, tmp_path):
    network = hard_network(0, load=3)
    expected = fw.solve_traffic(network).fun
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(_sweep, "sweep_function", _sweep.sweep_function.__wrapped__)
    with pytest.warns(UserWarning, match="plain Python.*no-such-compiler"):
        assert fw.solve_traffic(network).fun == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"max_iter": 2}, "max_iter"),
        ({"callback": lambda state: state.nit == 1}, "callback"),
    ],
)
def test_an_early_end_reports_the_gap_of_its_flows(options, status):
    network = hard_network(0, load=3)
    result = fw.solve_traffic(network, **options)
    assert result.status == status
    assert result.gap == result.history["gap"][-1] == pytest.approx(relative_gap(network, result.x))


@pytest.mark.parametrize("step", ["with_flows", "extended"])
def test_an_interrupt_between_two_batches_loses_no_trip(step, monkeypatch):
    network, calls, original = hard_network(0, load=3), iter(range(1000)), getattr(_routes.Routes, step)

    def interrupted(*arguments):
        if next(calls) == 8:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(_routes, "_TREE_ENTRIES", 1)
    monkeypatch.setattr(_routes.Routes, step, interrupted)
    result = fw.solve_traffic(network)
    assert result.status == "interrupted"
    assert result.gap == pytest.approx(relative_gap(network, result.x))


def test_a_gap_below_rounding_ends_by_itself():
    results = [fw.solve_traffic(hard_network(seed, load=3), gap=0) for seed in range(6)]
    assert {str(result.status) for result in results} <= {"converged", "stalled"}
    assert max(result.gap for result in results) < 1e-13


def test_memory_follows_the_paths_and_not_pairs_times_links():
    spokes, hub = np.arange(1, 3001), np.zeros(3000, dtype=int)
    origins, destinations = 1 + np.indices((100, 100)).reshape(2, -1)
    trips = {"origins": origins, "destinations": destinations, "trips": 1}
    star = fw.RoadNetwork(np.append(hub, spokes), np.append(spokes, hub), free_time=1, capacity=1, **trips)
    fw.solve_traffic(two_roads())  # loads SciPy
    tracemalloc.start()
    result = fw.solve_traffic(star)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x.sum() == 2 * 100 * 99
    assert peak < len(origins) * len(star.tails) / 8  # less than one bit for each


def test_a_network_keeps_its_own_arrays():
    capacity = np.ones(2)
    network = two_roads(capacity=capacity)
    capacity[:] = 0
    assert network.times([0, 2]).tolist() == [2, 3]
    with pytest.raises(ValueError, match="read-only"):
        network.capacity[1] = 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": [1, 0]}, "link 1: capacity must be positive, got 0"),
        ({"power": -1}, "link 0: power must be 0 or more, got -1"),
        ({"free_time": [1, np.nan]}, "link 1: free_time must be finite, got nan"),
        ({"toll": -3, "toll_weight": 1}, "link 0: the cost with toll and length must be 0 or more, got -1"),
        ({"tails": [1, 1.5]}, "link 1: tails must be whole numbers, got 1.5"),
        ({"b": [1, 2, 3]}, "'b': 3"),
        ({"trips": np.ones((2, 2))}, "got float64 of shape (2, 2)"),
        ({"trips": -3}, "pair 0: trips must be 0 or more, got -3"),
        ({"length_weight": -1}, "length_weight must be a finite number of 0 or more, got -1"),
        ({"destinations": 7}, "no route leads from 1 to 7: 7 has no link"),
        ({"origins": 2, "destinations": 1}, "no route leads from 2 to 1, for 3 trips"),
        ({"tails": [1, 2], "heads": [2, 3], "destinations": 3, "first_thru_node": 3}, "nodes below 3"),
        ({"capacity": 1e-9, "power": 50}, "the time on the link from 1 to 2 overflows"),
    ],
)
def test_a_bad_network_is_refused(changes, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fw.solve_traffic(two_roads(**changes))


@pytest.mark.parametrize("options", [{"gap": -1}, {"gap": np.nan}, {"time_limit": -1}, {"max_iter": 1.5}])
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        fw.solve_traffic(two_roads(), **options)


@pytest.mark.filterwarnings("error:.*tntp")
@pytest.mark.parametrize(
    ("name", "weights", "potential"),
    [
        ("SiouxFalls", {}, 4231335.287107),
        ("Barcelona", {}, 1265654.922032),
        ("ChicagoSketch", {"toll_weight": 0.02, "length_weight": 0.04}, 17313018.738748),
    ],
)
def test_published_equilibria(tntp, name, weights, potential):
    network = fw.read_tntp(tntp / f"{name}_net.tntp", tntp / f"{name}_trips.tntp", **weights)
    result = fw.solve_traffic(network, max_iter=20)
    assert result.gap <= 1e-10
    assert result.fun == pytest.approx(potential, rel=1e-12)
    costs = np.loadtxt(tntp / f"{name}_flow.tntp", skiprows=1)[:, 3]
    np.testing.assert_allclose(network.costs(result.x), costs, rtol=1e-5)
