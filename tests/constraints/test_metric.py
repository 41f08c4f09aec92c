"""The nearest member in the metric of the gradients, against plain formulas."""

import pytest
import torch

import torch_fw as fw
from tests.sets import SMALLER
from torch_fw.constraints._gram import damped, round_in_turn
from torch_fw.constraints.metric import Metric, widths

pytestmark = pytest.mark.usefixtures("device")


def gradient_of(inputs):
    """Its rows are correlated, and differ in scale."""
    mixing = torch.randn(inputs, inputs // 4, dtype=torch.float64) * torch.randn(inputs, 1).exp()
    return torch.randn(200, inputs // 4, dtype=torch.float64) @ mixing.T


def nearest(structure, x, gradient, width=None):
    metric = Metric(structure, x.shape)
    width = width or metric.shape[2]
    return metric.nearest(x[None], metric.gram(gradient, width), width)[0]


def test_each_input_is_rounded_after_least_squares_has_made_up_for_the_earlier_ones():
    g, x = gradient_of(72), torch.randn(3, 72, dtype=torch.float64)
    h, expected = g.T @ g + torch.eye(72), x.clone()
    order = h.diagonal().argsort(descending=True)
    for count, j in enumerate(order, 1):
        expected[:, j] = expected[:, j].round()
        done, free = order[:count], order[count:]
        pushed = h[free][:, done] @ (expected - x)[:, done].T
        expected[:, free] = x[:, free] - torch.linalg.solve(h[free][:, free], pushed).T
    grid = (torch.full_like(x, each)[None] for each in (1, -99, 99))
    assert torch.equal(round_in_turn(x[None], h[None, None], *grid)[0], expected)


def test_the_entries_that_pruning_keeps_are_near_their_least_squares():
    g, x = gradient_of(32), torch.randn(5, 32, dtype=torch.float64)
    found, h = nearest(fw.Sparse("2:4"), x, g), damped((g.T @ g)[None, None])[0, 0]
    best = torch.zeros_like(x)
    for row, kept, given in zip(best, found != 0, x, strict=True):
        row[kept] = torch.linalg.solve(h[kept][:, kept], (h @ given)[kept])
    ours, least, cut = (((y - x) @ h * (y - x)).sum() for y in (found, best, x * (found != 0)))
    assert ours - least < 0.05 * (cut - least)


def test_low_rank_is_the_closed_form():
    g, x = gradient_of(12), torch.randn(7, 12, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(damped((g.T @ g)[None, None])[0, 0])
    u, sigma, vh = torch.linalg.svd(x @ (root := vectors * values.sqrt()), full_matrices=False)
    torch.testing.assert_close(nearest(fw.LowRank(2), x, g), u[:, :2] * sigma[:2] @ vh[:2] @ root.inverse())


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
@pytest.mark.parametrize("width", [64, 32])
@pytest.mark.parametrize("shape", [(64,), (16, 2, 2)], ids=["linear", "convolution"])
def test_it_is_a_member_that_stays_and_changes_the_outputs_less_than_the_projection(structure, width, shape):
    g, x = gradient_of(64), torch.randn(24, *shape, dtype=torch.float64)
    found = nearest(structure, x, g.view(-1, *shape), width)
    assert structure.contains(found)
    torch.testing.assert_close(structure.retract_stack(found[None])[0], found)
    ours, plain = (((each - x).flatten(1) @ g.T).norm() for each in (found, structure.project(x)))
    assert ours < 0.9 * plain


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
def test_experts_that_store_their_inputs_first_each_have_their_own_metric(structure):
    g, x = torch.stack([gradient_of(16)[:12] for _ in range(3)]), torch.randn(3, 12, 16, dtype=torch.float64)
    expected = torch.stack([nearest(structure, *each) for each in zip(x, g, strict=True)])
    torch.testing.assert_close(nearest(structure.as_stored(True, True, 3), x.mT, g.mT), expected.mT)


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
@pytest.mark.parametrize("value", [0, torch.nan, 1e30])
def test_a_useless_gradient_still_gives_a_member(structure, value):
    assert structure.contains(nearest(structure, torch.randn(8, 8), torch.full((8, 8), float(value))))


def widths_of(shapes, structure=SMALLER[0]):
    return widths([Metric(fw.PerSlice(structure), shape) for shape in shapes])


def test_only_the_widest_layers_are_cut_into_blocks_to_fit_two_copies():
    llama = [(1, 576, 576), (1, 192, 576), (1, 1536, 576), (1, 576, 1536)]
    assert widths_of(llama) == [576, 576, 576, 1536]
    assert widths_of([(1, 64, 64), (1, 10, 4096)]) == [16, 16]
    assert widths_of([(4, 64, 64), (1, 64, 256)]) == [64, 128]
    assert widths_of([(1, 2, 96)], fw.Integers(4, 32)) == [32]  # a group is never cut
