"""Each line of the table in docs/constrain.md does what it says, and so does each example there."""

import math
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torch_fw as fw

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "constrain.md").read_text(encoding="utf-8")
TABLE = PAGE.partition("\n| You want |")[2].partition("\n\n")[0].splitlines()[2:]
LINES = dict(re.fullmatch(r"\| (.+) \| `(.+)` \|", row).groups() for row in TABLE)
ATTACK, L2_ATTACK = (LINES.pop(need) for need in list(LINES) if "image" in need)
norm, UP = np.linalg.norm, 1 + 1e-5


def near(a, b):
    return np.allclose(a, b, rtol=0, atol=2e-5)


def stochastic(x, *axes):
    return x.min() >= 0 and all(near(x.sum(axis), 1) for axis in axes)


def eigenvalues_from(w, least):
    return near(w, w.T) and np.linalg.eigvalsh(w).min() >= least - 1e-5


#: Of the weight and the bias, and of what they were at the start.
HOLDS = {
    "Keep weights positive, or zero": lambda w, *_: w.min() >= 0,
    "A lower bound": lambda w, *_: w.min() >= 0.01 / UP,
    "An upper bound": lambda w, *_: w.max() <= 0.1 * UP,
    "Clip all weights to a range": lambda w, b, *_: max(abs(w).max(), abs(b).max()) <= 0.1 * UP,
    "Unit-norm columns": lambda w, *_: near([norm(column) for column in w.T], 1),
    "Unit-norm rows or embeddings": lambda w, *_: near([norm(row) for row in w], 1),
    "Max-norm: a limit on each output's weights": lambda w, *_: max(map(norm, w)) <= 0.5 * UP,
    "Keep the norm that a weight starts with": lambda w, b, w0, b0: near(norm(w), norm(w0)),
    "A limit on the whole tensor's norm": lambda w, *_: norm(w) <= 2 * UP,
    "An ℓ1 budget, as in the lasso": lambda w, *_: abs(w).sum() <= 5 * UP,
    "Mixture weights: none negative, and their sum is one": lambda w, b, *_: stochastic(b, 0),
    "Weights that sum to zero": lambda w, *_: near(w.sum(), 0),
    "Any linear rule, such as a cap on each sector": lambda w, b, *_: (
        b.min() >= 0 and b[::2].sum() <= 0.1 * UP and b[1::2].sum() <= 0.2 * UP
    ),
    "Rows that sum to one, as probabilities": lambda w, *_: stochastic(w, 1),
    "Columns that sum to one, as probabilities": lambda w, *_: stochastic(w, 0),
    "Doubly stochastic: a soft permutation": lambda w, *_: stochastic(w, 0, 1),
    "Orthogonal, or orthonormal rows or columns": lambda w, *_: near(w @ w.T, np.eye(8)),
    "A rotation": lambda w, *_: near(w @ w.T, np.eye(8)) and np.linalg.det(w) > 0,
    "A 1-Lipschitz linear layer: spectral norm at most one": lambda w, *_: norm(w, 2) <= UP,
    "Symmetric": lambda w, *_: (w == w.T).all(),
    "Skew-symmetric": lambda w, *_: (w == -w.T).all(),
    "Positive semidefinite": lambda w, *_: eigenvalues_from(w, 0),
    "Positive definite, as a covariance": lambda w, *_: eigenvalues_from(w, 0.01),
    "A correlation matrix": lambda w, *_: eigenvalues_from(w, 0) and near(np.diag(w), 1),
    "Triangular": lambda w, *_: not np.triu(w, 1).any(),
    "A zero diagonal": lambda w, *_: not np.diag(w).any(),
    "Keep pruned weights at zero": lambda w, b, w0, b0: ((w == 0) == (w0 == 0)).all(),
    "Monotone: sorted thresholds or knots": lambda w, b, *_: list(b) == sorted(b),
    "Stay within 0.1 of the pretrained model": lambda w, b, w0, b0: (
        math.hypot(norm(w - w0), norm(b - b0)) <= 0.1 * UP
    ),
    "90% zeros in all, wherever they cost least": lambda w, *_: (w == 0).mean() >= 0.9,
    "Half of the filters or rows zero": lambda w, b, *_: np.c_[w, b].any(1).sum() == 4,
    "Half of the 2 × 4 blocks zero": lambda w, *_: w.reshape(4, 2, 2, 4).any((1, 3)).sum() == 4,
    "Let no weight change by more than 0.01": lambda w, b, w0, b0: (
        max(abs(w - w0).max(), abs(b - b0).max()) <= 0.01 * UP
    ),
    "A plain tensor": lambda w, b, *_: near(b.sum(), 1),
    "Two rules at once": lambda w, *_: w.min() >= 0 and norm(w) <= UP,
}


def trained(line):
    """Return the losses, and after each step what `HOLDS` takes."""
    torch.manual_seed(0)
    model = nn.ModuleDict({"fc": nn.Linear(8, 8)})
    model.fc.weight.data[torch.rand(8, 8) < 0.3] = 0
    inputs = torch.randn(64, 8)
    targets = inputs @ torch.randn(8, 8) + torch.randn(8)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.05)
    exec(line, {"fw": fw, "math": math, "torch": torch, "nn": nn, "model": model, "optimizer": optimizer})

    def values():
        return [param.detach().double().numpy() for param in model.parameters()]

    start, losses, seen = values(), [], []
    for _ in range(8):
        optimizer.zero_grad()
        (loss := nn.functional.mse_loss(model.fc(inputs), targets)).backward()
        optimizer.step()
        losses.append(loss.item())
        seen.append([*values(), *start])
    return losses, seen


def test_every_line_has_a_check():
    assert list(LINES) == list(HOLDS)
    assert len(LINES) + 2 == len(TABLE)


@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize("need", LINES)
def test_a_line_gives_its_property_after_every_step(need):
    losses, seen = trained(LINES[need])
    assert all(HOLDS[need](*each) for each in seen)
    assert losses[-1] <= losses[1]
    assert not HOLDS[need](*trained("")[1][-1])


def test_each_image_gets_an_l2_budget_of_its_own():
    image, change = torch.rand(3, 2, 9, 9), torch.zeros(3, 2, 9, 9, requires_grad=True)
    optimizer, change.grad = torch.optim.SGD([change], 1), torch.randn_like(image)
    exec(L2_ATTACK, {"fw": fw, "optimizer": optimizer, "change": change, "image": image})
    optimizer.step()
    assert near(change.detach().flatten(1).norm(dim=1), 0.5)
    assert near((image + change).detach(), (image + change).detach().clamp(0, 1))


def test_the_attack_on_a_linear_score_ends_at_its_closed_form():
    image, weight, change = torch.rand(500), torch.randn(500), torch.zeros(500, requires_grad=True)
    optimizer = torch.optim.Adam([change], 0.01, maximize=True)
    exec(ATTACK, {"fw": fw, "optimizer": optimizer, "change": change, "image": image})
    for _ in range(5):
        optimizer.zero_grad()
        (weight @ (image + change)).backward()
        optimizer.step()
    torch.testing.assert_close(image + change, (image + weight.sign() * 8 / 255).clamp(0, 1))


@pytest.fixture
def example(monkeypatch, capsys):
    """Run an example, and return its variables and the figures that end its lines."""

    def run(name, steps):
        monkeypatch.setattr(sys, "argv", [name, "--steps", str(steps)])
        variables = runpy.run_path(str(ROOT / "examples" / "constrain" / f"{name}.py"), run_name="__main__")
        return variables, [float(each) for each in re.findall(r": (\S+)\n", capsys.readouterr().out)]

    return run


def test_no_example_is_left_out():
    for path in (ROOT / "examples" / "constrain").glob("*.py"):
        assert f"`{path.name}`" in PAGE
        assert f'example("{path.stem}"' in Path(__file__).read_text(encoding="utf-8")


def test_the_input_convex_network_has_no_negative_curvature(example):
    variables, (r2, least, above) = example("input_convex", 100)
    assert r2 > 0.3
    assert least == above == 0
    for x in 3 * torch.randn(3, 10, dtype=torch.float64):
        hessian = torch.autograd.functional.hessian(lambda x: variables["model"](x[None])[0], x)
        assert torch.linalg.eigvalsh(hessian).min() > -1e-12


def test_the_autoencoder_is_sparse_and_has_unit_columns(example):
    variables, (explained, active, farthest) = example("sparse_autoencoder", 150)
    assert explained > 0.7
    assert active < 64
    assert farthest < 1e-6
    assert near(norm(variables["model"].decoder.weight.detach(), axis=0), np.ones(256))


def test_the_recurrent_network_learns_and_stays_orthogonal(example):
    variables, (accuracy, farthest) = example("orthogonal_rnn", 40)
    weight = variables["model"].rnn.weight_hh_l0.detach()
    assert accuracy > 0.5
    assert farthest < 2e-5
    assert near(weight @ weight.T, np.eye(64))


def test_the_mixture_is_that_of_expectation_maximization(example):
    variables, (_, least, total) = example("mixture_weights", 500)
    assert least >= 0
    assert total == pytest.approx(1, abs=1e-6)
    right, weights = variables["right"][variables["blend"]].double().numpy(), np.full(4, 0.25)
    for _ in range(2000):
        weights *= (right / (right @ weights)[:, None]).mean(0)
    np.testing.assert_allclose(variables["model"].weight.detach()[0], weights, atol=5e-3)
