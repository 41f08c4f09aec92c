"""Rules that read a layer's outputs, linear rules, and tensors without a module."""

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation
from torch import nn

import torch_fw as fw
from tests.optim.helpers import run

pytestmark = pytest.mark.filterwarnings("ignore:.*lies outside")


def conv1d():
    return pytest.importorskip("transformers").pytorch_utils.Conv1D(6, 4)


#: A layer, and an input of ones for which an output is the sum of its weights.
LAYERS = {
    "linear": (lambda: nn.Linear(4, 6), (1, 4)),
    "Conv1D": (conv1d, (1, 4)),
    "grouped": (lambda: nn.Conv1d(4, 6, 3, groups=2), (1, 4, 3)),
    "transposed": (lambda: nn.ConvTranspose1d(4, 6, 1), (1, 4, 1)),
    "transposed and grouped": (lambda: nn.ConvTranspose1d(4, 6, 1, groups=2), (1, 4, 1)),
}


@pytest.mark.parametrize("ours", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_per_output_follows_the_layer(name, ours):
    layer, rules = LAYERS[name][0](), {"weight": fw.PerOutput(fw.Sum(1)) & fw.Box(-5, 5)}
    if ours:
        optimizer = fw.DCFW(fw.parameter_groups(layer, rules), constraint=None)
    else:
        fw.constrain(optimizer := torch.optim.Adam(layer.parameters()), layer, rules)
    run(optimizer, 2)
    torch.testing.assert_close(layer(torch.ones(LAYERS[name][1])).flatten() - layer.bias, torch.ones(6))


@pytest.mark.parametrize("name", LAYERS)
def test_half_of_the_outputs_are_silent_bias_and_all(name):
    layer = LAYERS[name][0]()
    fw.constrain(optimizer := torch.optim.Adam(layer.parameters()), layer, fw.Sparse(1 / 3, block="outputs"))
    run(optimizer, 2)
    silent = layer(torch.randn(LAYERS[name][1])).flatten() == 0
    assert silent.view(getattr(layer, "groups", 1), -1).sum(1).tolist() in ([2], [1, 1])


def test_the_blocks_with_the_least_norm_go():
    x = torch.tensor([[3.0, 0, 2, 2], [0, 0, 2, 2], [1, 1, 0, 5], [1, 1, 0, 0]])
    expected = x * torch.tensor([0, 0, 1, 1])
    assert torch.equal(fw.Sparse(0.5, block=(2, 2)).project(x), expected)
    assert fw.Sparse(0.5, block=(2, 2)).contains(expected)
    assert not fw.Sparse(0.5, block=(1, 4)).contains(expected)


class NormsLast(nn.Module):
    def __init__(self):
        super().__init__()
        self.convs = nn.ModuleList([nn.Conv2d(3, 8, 3, padding=1), nn.Conv2d(8, 8, 3, padding=1, bias=False)])
        self.norms, self.head = nn.ModuleList([nn.BatchNorm2d(8), nn.BatchNorm2d(8)]), nn.Linear(8, 2)

    def forward(self, x):
        for conv, norm in zip(self.convs, self.norms, strict=True):
            x = norm(conv(x)).relu()
        return self.head(x.mean((2, 3)))


def stack(*layers):
    return nn.Sequential(
        nn.Conv2d(3, 8, 3, padding=1), *layers, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(32, 2)
    )


NETWORKS = {
    "norms last": NormsLast,
    "norm after relu": lambda: stack(nn.ReLU(), nn.BatchNorm2d(8), nn.Conv2d(8, 8, 3, padding=1), nn.GELU()),
    "sigmoid": lambda: stack(nn.BatchNorm2d(8), nn.Sigmoid(), nn.Conv2d(8, 8, 1), nn.Sigmoid()),
}


@pytest.mark.parametrize("with_batches", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
def test_cutting_filters_that_were_trained_to_zero_changes_no_output(name, with_batches):
    model, inputs = NETWORKS[name](), torch.randn(10, 16, 3, 4, 4)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9)
    fw.constrain(optimizer, model, {nn.Conv2d: fw.Sparse(0.5, block="outputs")}, within=6)
    for batch in inputs:
        optimizer.zero_grad()
        (model(batch) - 1).square().mean().backward()
        optimizer.step()
    assert [row.distance for row in fw.report(optimizer)] == [0, 0]
    narrow = fw.prune_filters(model.eval(), 0.5, batches=list(inputs[:2]) if with_batches else None)
    assert [each.out_channels for each in narrow.modules() if isinstance(each, nn.Conv2d)] == [4, 4]
    torch.testing.assert_close(narrow(inputs[-1]), model(inputs[-1]))


def test_a_norm_with_a_rule_of_its_own_is_not_taken_along():
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))
    fw.project(model, {"0.weight": fw.Sparse(0.5, block="outputs"), "1.*": None})
    assert [int(each.count_nonzero()) for each in model.parameters()] == [8, 2, 4, 0]


@pytest.mark.parametrize("seed", range(6))
def test_a_rotation_is_found_from_any_start(seed):
    torch.manual_seed(seed)
    points, x = torch.randn(20, 3), torch.randn(3, 3, requires_grad=True)
    moved = (
        points @ torch.tensor(Rotation.random(random_state=seed).as_matrix()).float().T
        + points.roll(1, 0) / 9
    )
    fw.constrain(optimizer := torch.optim.Adam([x], 0.1), x, fw.Rotation())
    for step in range(150):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 150)
        x.grad = (x.detach() @ points.T - moved.T) @ points
        optimizer.step()
    np.testing.assert_allclose(x.detach(), Rotation.align_vectors(moved, points)[0].as_matrix(), atol=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_a_polytope_projects_as_cvxpy_does_though_its_rows_repeat_or_it_is_unbounded(seed):
    cp, random = pytest.importorskip("cvxpy"), np.random.default_rng(seed)
    inside, a = random.random(9) * (random.random(9) < 0.7), 1.0 * (random.random((3 + 2 * seed, 9)) < 0.4)
    b, ones = a @ inside + random.random(len(a)) * (random.random(len(a)) < 0.5), np.ones((2, 9))
    polytope = fw.Polytope(a, b, ones, ones @ inside, bounds=(0, None) if seed % 2 else None)
    y, x = random.normal(size=9) * 10 ** (seed % 3), cp.Variable(9, nonneg=bool(seed % 2))
    cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [a @ x <= b, cp.sum(x) == inside.sum()]).solve("CLARABEL")
    np.testing.assert_allclose(polytope.project(torch.tensor(y)), x.value, atol=2e-4 * 10 ** (seed % 3))


@pytest.mark.parametrize("ours", [False, True])
def test_a_polytope_solves_no_linear_program_in_a_step(monkeypatch, ours):
    caps, shares = fw.Polytope(np.eye(3).repeat(2, 1), [0.4] * 3, np.ones((1, 6)), [1]), torch.zeros(6)
    optimizer = fw.AdamFW([shares], 0.1, constraint=caps) if ours else torch.optim.Adam([shares], 0.1)
    fw.constrain(optimizer, {"shares": shares.requires_grad_()}, [] if ours else caps)
    monkeypatch.delattr(scipy.optimize, "linprog")
    assert caps.contains(run(optimizer, 5)[0])


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (fw.Polytope(np.ones((1, 12)), [-1], bounds=(0, 1)), "is empty"),
        (fw.Sparse(0.5, block=(2, 2)), "that its block divides"),
        (fw.Sparse(0.9, block="outputs"), "one of them stays"),
        (fw.Rotation(), "a square matrix"),
    ],
    ids=repr,
)
def test_what_does_not_fit_is_refused_by_name(constraint, cause):
    optimizer = torch.optim.Adam((model := nn.Linear(4, 3)).parameters())
    with pytest.raises(ValueError, match=f"parameter weight .*{cause}"):
        fw.constrain(optimizer, model, {"bias": fw.NonNegative(), "weight": constraint})
    assert "step" not in vars(optimizer)
