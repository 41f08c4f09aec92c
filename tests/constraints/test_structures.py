"""`Sparse`, `LowRank` and `Quantized` against their definitions."""

import itertools
import math

import numpy as np
import pytest
import torch

import torch_fw as fw
from tests.sets import SMALLER

pytestmark = pytest.mark.usefixtures("device", "either_ways")


def nearest_of(candidates, x):
    return min(candidates, key=lambda each: float((each - x).norm()))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("structure", SMALLER, ids=repr)
def test_a_projection_is_a_member_at_any_scale(structure, dtype):
    assert fw.parse_constraint(repr(structure)) == structure
    wide_range = dtype != torch.float16 and not isinstance(structure, fw.Integers)  # whose scales are float16
    for shape in [(6, 8), (12, 4), (4, 4, 2, 2)]:
        x = torch.randn(shape)
        assert not structure.contains(x.to(dtype if dtype.itemsize > 2 else torch.float32))
        for scale in (0, 1e-15, 1, 1e15) if wide_range else (0, 1):
            assert structure.contains(structure.project((scale * x).to(dtype)))
            quick = structure.retract_stack((scale * x)[None])[0]
            assert structure.contains(quick.to(dtype if dtype.itemsize < 8 else x.dtype))
    assert not structure.contains(torch.full((6, 8), math.nan))


@pytest.mark.parametrize(("share", "kept"), [(0, 8), (0.5, 4), (0.7, 2), (0.99, 0)])
def test_a_share_of_zeros_is_the_nearest_of_all_supports(share, kept):
    x = torch.randn(2, 4)
    masks = (torch.tensor(each) for each in itertools.product([0, 1], repeat=8) if sum(each) == kept)
    assert torch.equal(fw.Sparse(share).project(x), nearest_of((x * each.view(2, 4) for each in masks), x))


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
@pytest.mark.parametrize("shape", [(1, 12, 8), (3, 8, 4, 2), (1, 400, 404)])
def test_a_weight_that_has_its_inputs_first_is_projected_as_its_transpose(structure, shape):
    x = torch.randn(shape, dtype=torch.float64)
    expected = structure.retract_stack(x.transpose(1, 2).contiguous()).transpose(1, 2)
    torch.testing.assert_close(structure.as_stored(True, False, x.ndim - 1).retract_stack(x), expected)


def test_ties_leave_exactly_the_share():
    assert fw.Sparse(0.9).project(torch.ones(20, 50)).count_nonzero() == 100
    assert fw.Sparse("2:4").project(torch.ones(1, 8)).tolist() == [[1, 1, 0, 0] * 2]


def test_two_of_four_lie_where_pytorch_puts_them():
    layer = torch.nn.Linear(512, 300)
    ours = fw.Sparse("2:4").project(layer.weight)
    sparsifier = torch.ao.pruning.WeightNormSparsifier(1.0, sparse_block_shape=(1, 4), zeros_per_block=2)
    sparsifier.prepare(torch.nn.Sequential(layer), [{"tensor_fqn": "0.weight"}])
    sparsifier.step()
    assert torch.equal(ours, layer.weight)


@pytest.mark.parametrize("shape", [(6, 9), (9, 6)])
def test_low_rank_keeps_the_largest_singular_values(shape):
    x = torch.randn(shape, dtype=torch.float64)
    u, sigma, vh = np.linalg.svd(x.cpu().numpy(), full_matrices=False)
    expected = torch.tensor(u[:, :2] * sigma[:2] @ vh[:2])
    torch.testing.assert_close(fw.LowRank(2).project(x), expected)
    torch.testing.assert_close(fw.LowRank(2).retract_stack(expected.lerp(x, 0.01)[None])[0], expected)


@pytest.mark.parametrize("levels", [2, 3, 4, 5])
def test_levels_are_the_nearest_of_all_roundings(levels):
    x = torch.randn(3, 4, dtype=torch.float64)
    grid = torch.cartesian_prod(*[torch.arange(levels, dtype=x.dtype) - (levels - 1) / 2] * 4)
    for row, found in zip(x, fw.Quantized(levels).project(x), strict=True):
        fitted = (each * (each @ row) / (each @ each) for each in grid if each.any())
        torch.testing.assert_close(found, nearest_of(fitted, row))


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *((fw.Sparse, each) for each in (-0.1, 1, 90, math.nan, "4:2", "half", None)),
        *((fw.LowRank, each) for each in (0, 1.5)),
        *((fw.Quantized, each) for each in (1, 2.5, 1000)),
    ],
)
def test_a_bad_argument_is_named(kind, value):
    with pytest.raises(ValueError, match=f"{kind.__name__}: .* got {value!r}"):
        kind(value)
