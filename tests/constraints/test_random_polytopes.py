"""`Polytope` on rules that are redundant, badly scaled or nearly parallel, against CVXPY and closed forms."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_fw as fw
from torch_fw.constraints import _linear

SIZE, SEEDS = 12, 40
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)


def redundant(random, rows):
    """Sums and multiples of the rows are added, which say nothing new."""
    mixes = random.random((len(rows), len(rows))) * (random.random((len(rows), len(rows))) < 0.6)
    return np.vstack([rows, mixes @ rows, rows.sum(0), 3 * rows[0]])


def badly_scaled(random, rows):
    return rows * 10 ** random.uniform(-7, 7, (len(rows), 1))


def nearly_parallel(random, rows):
    return np.vstack([rows, rows + 10 ** random.uniform(-4, -2) * random.normal(size=rows.shape)])


def rules(kind, seed):
    """Return rules that many meet at one member, a point to project, and whether there are bounds."""
    random = np.random.default_rng(seed)
    member = random.random(SIZE) * (random.random(SIZE) < 0.8)
    a, e = (kind(random, random.normal(size=(count, SIZE))) for count in (2 + seed % 9, 1 + seed % 3))
    room = np.abs(a).max(1) * random.random(len(a)) * (random.random(len(a)) < 0.5)
    y = member + random.normal(size=SIZE) * 10.0 ** (seed % 4 - 2)
    return (a, a @ member + room, e, e @ member), y, (0, 1) if seed % 2 else None


def by_cvxpy(arrays, y, bounds, h=1.0):
    cp = pytest.importorskip("cvxpy")
    a, b, e, f = arrays
    sizes, x = [np.abs(each).max(1) + ~each.any(1) for each in (a, e)], cp.Variable(SIZE)
    # An orthonormal basis of the equations spares the solver their conditioning.
    basis = scipy.linalg.orth((e / sizes[1][:, None]).T, 1e-12).T
    point = np.linalg.lstsq(e / sizes[1][:, None], f / sizes[1], rcond=1e-12)[0]
    given = [a / sizes[0][:, None] @ x <= b / sizes[0], basis @ (x - point) == 0]
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(h, (x - y) ** 2))), given + [x >= 0, x <= 1] * bool(bounds)
    )
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@DTYPES
@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("kind", [redundant, badly_scaled, nearly_parallel], ids=lambda kind: kind.__name__)
def test_the_projection_is_cvxpys_and_a_member(kind, seed, dtype):
    arrays, y, bounds = rules(kind, seed)
    polytope = fw.Polytope(*(torch.tensor(each, dtype=dtype) for each in arrays), bounds=bounds)
    h = 10 ** np.random.default_rng(seed).uniform(-2, 2, SIZE)
    x = torch.tensor(y, dtype=dtype)
    found = (
        polytope.project(x),
        polytope.project_from_stack(x[None], None, torch.tensor(h, dtype=dtype)[None])[0],
    )
    # Rounding the rows to float32 moves the place where nearly parallel ones meet.
    atol = 1e-5 if dtype == torch.float64 else 1e-2 if kind is nearly_parallel else 1e-4
    for each, metric in zip(found, (1.0, h), strict=True):
        assert polytope.contains(each)
        np.testing.assert_allclose(
            each, by_cvxpy(arrays, y, bounds, metric), atol=atol * max(1, abs(y).max())
        )
    assert bounds is None or polytope.contains(polytope.lmo(x))


@DTYPES
def test_equations_that_agree_up_to_their_rounding_are_one_point(dtype):
    a, b = torch.tensor([[1.0, 0], [0, 1], [1, 1]]), torch.tensor([0.4, 0.6, 1])
    polytope = fw.Polytope(A_eq=a, b_eq=b)
    torch.testing.assert_close(found := polytope.project(torch.ones(2, dtype=dtype)), b[:2].to(dtype))
    assert polytope.contains(found)
    with pytest.raises(ValueError, match="is empty"):
        fw.Polytope(A_eq=a, b_eq=[0.4, 0.6, 1.001]).project(torch.ones(2))


@pytest.mark.parametrize(
    ("arrays", "bounds"),
    [
        ({"A_ub": [[-1.0, 0], [0, -1], [1, 1]], "b_ub": [-0.4, -0.6, 1]}, None),
        ({"A_eq": [[1.0, 1]], "b_eq": [1.0]}, [(0.4, 1), (float(np.float32(0.6)) + 1e-8, 1)]),
    ],
)
def test_so_are_inequalities(arrays, bounds):
    polytope = fw.Polytope(**{name: torch.tensor(each) for name, each in arrays.items()}, bounds=bounds)
    torch.testing.assert_close(found := polytope.project(torch.ones(2)), torch.tensor([0.4, 0.6]))
    assert polytope.contains(found)


@pytest.mark.parametrize("seed", range(5))
def test_random_rows_with_their_sum_give_the_answer_of_the_pseudoinverse(seed):
    torch.manual_seed(seed)
    rows, y = torch.randn(5, 30), torch.randn(30)
    b = (a := torch.cat([rows, rows.sum(0, keepdim=True)])) @ torch.randn(30)
    expected = y - torch.linalg.pinv(rows) @ (rows @ y - b[:5])
    torch.testing.assert_close(fw.Polytope(A_eq=a, b_eq=b).project(y), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("largest", [1.0, 1e7, 1e15])
def test_a_metric_of_any_spread_takes_few_rounds_and_ends_at_the_isotonic_regression(largest, monkeypatch):
    monkeypatch.setattr(_linear, "_MOST_ROUNDS", 30)
    increasing = fw.Polytope((np.eye(100) - np.eye(100, k=1))[:-1], np.zeros(99))
    optimizer = fw.AdamFW([x := torch.linspace(0, 1, 100).requires_grad_()], 0.1, constraint=increasing)
    for step in range(5):
        start, x.grad = x.detach().clone(), largest * torch.randn(100) * (torch.arange(100) != 50)
        optimizer.step()
        assert x.diff().min() >= -1e-6
        if not step:  # Adam's first step goes by the sign, in the metric of the gradient's size
            h = x.grad.abs().double() + 1e-8
            expected = scipy.optimize.isotonic_regression(z := start - 0.1 * x.grad / h, weights=h).x
            np.testing.assert_allclose(increasing.project_in_metric(z, h), expected, atol=1e-5)


def test_equations_in_float64_may_be_closer_than_float32_could_tell():
    polytope = fw.Polytope(A_eq=[[1, 1e-7], [1, 0]], b_eq=[1, 1])
    np.testing.assert_allclose(polytope.project(torch.tensor([3.0, 3.0]).double()), [1, 0], atol=1e-6)


def test_a_projection_that_cannot_finish_raises(monkeypatch):
    monkeypatch.setattr(_linear, "_MOST_ROUNDS", 0)
    with pytest.raises(RuntimeError, match="nearly parallel"):
        fw.Polytope([[1, 1]], [0]).project(torch.ones(2))
