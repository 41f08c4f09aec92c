"""Projections without a sort, and flows in graphs with cycles."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_fw as fw
from torch_fw.constraints import _multipliers

ENTRIES = {
    "normal": torch.randn,
    "ties": lambda shape: torch.randint(-2, 3, shape),
    "equal": torch.ones,
    "zero": torch.zeros,
    "heavy tails": lambda shape: (8 * torch.randn(shape)).exp(),
    "huge": lambda shape: 1e30 * torch.randn(shape),
    "tiny": lambda shape: 1e-30 * torch.randn(shape),
    "ordered": lambda shape: torch.linspace(0, 3, math.prod(shape)).view(shape),
}


@pytest.mark.parametrize("entries", ENTRIES)
@pytest.mark.parametrize("shape", [(1, 20_011), (7, 700), (600, 3), (2000, 1)], ids=str)
def test_projections_match_those_by_sorting(entries, shape, monkeypatch):
    x = ENTRIES[entries](shape).double()
    for radius in (1e-3, 2.0, shape[1] / 3):
        for each in (fw.L1Ball(radius), fw.Simplex(radius), fw.Simplex(radius, equality=False)):
            found = fw.PerSlice(each).project(x)
            with monkeypatch.context() as patch:
                patch.setattr(_multipliers, "_FEW", math.inf)
                expected = fw.PerSlice(each).project(x)
            torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-12 * float(expected.abs().max()))


@pytest.mark.parametrize("each", [fw.L1Ball(50), fw.Simplex(50), fw.Simplex(50, equality=False)], ids=repr)
def test_a_long_row_is_never_sorted(each):
    x = torch.randn(100_000, dtype=torch.float64)
    with torch.profiler.profile(record_shapes=True) as profile:
        nearest = each.project(x)
    assert not any("sort" in event.name for event in profile.events())
    assert each.contains(nearest)
    assert (x - nearest) @ (each.lmo(nearest - x) - nearest) < 1e-9


@pytest.mark.parametrize("each", [fw.L1Ball(1), fw.Simplex()], ids=repr)
def test_large_tensors_with_bad_values(each):
    for bad in (math.nan, math.inf, -math.inf):
        x = torch.randn(5000)
        x[7] = bad
        assert each.project(x).isnan().all()


EDGES = [(a, b) for a in range(6) for b in range(6) if abs(a - b) <= 2] + [(0, 1), (3, 2)]
INCIDENCE = np.array([[(tail == node) - (head == node) for tail, head in EDGES] for node in range(6)])
FLOWS = fw.FlowPolytope(EDGES, 0, 5, demand=2)


@pytest.mark.parametrize("seed", range(10))
def test_the_cheapest_flow_with_negative_edges_and_free_cycles(seed):
    rng = np.random.default_rng(seed)
    costs = (
        rng.random(len(EDGES)) * (rng.random(len(EDGES)) > 0.4) + seed % 2 * rng.normal(size=6) @ INCIDENCE
    )
    flow = FLOWS.lmo(torch.from_numpy(costs))
    assert FLOWS.contains(flow)
    assert costs @ flow.numpy() == pytest.approx(linprog(costs, A_eq=INCIDENCE, b_eq=[2, 0, 0, 0, 0, -2]).fun)


def test_a_negative_cycle_is_refused_with_a_way_out():
    with pytest.raises(ValueError, match=r"negative around a cycle.*solve_traffic"):
        fw.FlowPolytope([(0, 1), (1, 0)], 0, 1).lmo(torch.tensor([1.0, -1.5]))


def test_minimize_on_two_way_roads_agrees_with_solve_traffic():
    free_time, (tails, heads) = torch.rand(len(EDGES), dtype=torch.float64) + 0.1, np.transpose(EDGES)
    start = FLOWS.repair(torch.rand_like(free_time))
    assert FLOWS.contains(start)
    result = fw.minimize(lambda x: free_time @ (x + x**5 / 5), start, FLOWS, method="fully_corrective")
    trips = {"origins": 0, "destinations": 5, "trips": 2}
    network = fw.RoadNetwork(tails, heads, free_time=free_time, capacity=1, b=1, **trips)
    assert result.fun == pytest.approx(fw.solve_traffic(network).fun, abs=1e-6)
