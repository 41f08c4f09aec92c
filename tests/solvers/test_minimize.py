"""A grid of methods by problems, against independent answers, and the ways that a run can end."""

import dataclasses
import gc
import math
import re

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torch_fw as fw
from tests.sets import CASES

ACTIVE = ["away", "pairwise", "blended_pairwise", "fully_corrective"]
METHODS = ["vanilla", *ACTIVE, "sliding"]
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(30, 12)), RNG.normal(size=30)
LASSO = Lasso(alpha=0.1, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, B).coef_
BALL, ORIGIN = fw.L1Ball(np.abs(LASSO).sum()), torch.zeros(12, dtype=torch.float64)


def squares(x):
    return (torch.from_numpy(A).to(x) @ x - torch.from_numpy(B).to(x)).square().sum() / 2


LEAST = float(squares(torch.from_numpy(LASSO)))


def assert_belongs_to_x(result, fun=squares, constraint=BALL):
    x = torch.as_tensor(result.x).clone().requires_grad_()
    (gradient,) = torch.autograd.grad(value := fun(x), x)
    assert constraint.contains(x)
    assert result.fun == pytest.approx(value.item(), abs=1e-10)
    assert result.gap == pytest.approx((gradient * (x - constraint.lmo(gradient))).sum().item(), abs=1e-10)
    assert len(result.history["fun"]) == result.nit + 1
    if result.active_set is not None:
        assert result.active_set.weights.min() > 0
        assert result.active_set.weights.sum() == pytest.approx(1)
        torch.testing.assert_close(result.active_set.point(), x.detach())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fun", [squares, fw.LeastSquares(A, B), fw.Quadratic(A.T @ A, -A.T @ B, B @ B / 2)])
def test_every_method_finds_scikit_learns_lasso(method, lazy, fun):
    tol = 1e-9 if method in ACTIVE else 1e-2
    result = fw.minimize(fun, ORIGIN, BALL, method=method, lazy=lazy, tol=tol)
    assert result.success
    assert result.gap <= tol
    np.testing.assert_allclose(result.x, LASSO, atol=10 * tol)
    assert_belongs_to_x(result)
    assert not np.any(result.history["gap"] < result.history["fun"] - LEAST - 1e-10)
    assert not ORIGIN.any()


@pytest.mark.parametrize("method", ["vanilla", "away", "pairwise", "blended_pairwise"])
@pytest.mark.parametrize(
    "step", ["exact", "armijo", "backtracking", "short(80)", "2/(k+2)", fw.ShortStep(80)]
)
def test_every_step_rule_converges(method, step):
    result = fw.minimize(squares, ORIGIN, BALL, method=method, step=step, tol=0.05, max_iter=2000)
    assert 0 <= result.fun - LEAST <= result.gap <= 0.05


def test_exact_search_by_roots_matches_the_formula():
    by_roots, by_formula = (
        fw.minimize(fun, ORIGIN, BALL, method="vanilla", step="exact", max_iter=10).history["fun"]
        for fun in (squares, fw.LeastSquares(A, B))
    )
    np.testing.assert_allclose(by_roots, by_formula, rtol=1e-8)


def test_unit_steps_end_at_a_vertex_of_a_concave_problem():
    result = fw.minimize(lambda x: -x.square().sum(), torch.tensor([0.2, -0.1]), fw.LinfBall(1), step="unit")
    assert (result.x.tolist(), result.nit, result.gap) == ([1, -1], 1, 0)


@pytest.mark.parametrize("name", CASES)
def test_the_default_agrees_with_cvxpy_on_every_set(name):
    constraint, (shape, *_), define, _ = CASES[name]
    target, x = torch.randn(shape, dtype=torch.float64), cp.Variable(shape)
    least = cp.Problem(cp.Minimize(cp.sum(cp.exp(x - target.numpy()) - x)), define(cp, x)).solve(
        solver="CLARABEL"
    )
    result = fw.minimize(
        lambda y: ((y - target).exp() - y).sum(), constraint.lmo(target), constraint, tol=1e-3
    )
    assert result.success
    assert -1e-5 <= result.fun - least <= result.gap + 1e-5
    assert constraint.contains(result.x)


def test_block_coordinate_steps_find_each_blocks_projection():
    product = fw.Product([fw.L2Ball(1), fw.Box(0, 1), fw.Simplex()], [3, (2, 2), 2])
    target = torch.tensor([3, 0, 4, 2, -1, 2, -1, 0.9, 0.3], dtype=torch.float64)
    start = product.lmo(torch.ones_like(target))
    result = fw.minimize(
        lambda x: (x - target).square().sum(), start, product, method="block_coordinate", tol=1e-9
    )
    assert result.x.tolist() == pytest.approx([0.6, 0, 0.8, 1, 0, 1, 0, 0.8, 0.2], abs=1e-4)


@pytest.mark.parametrize("name", ["linf", "box", "l1", "l2"])
@pytest.mark.parametrize("penalty", [fw.L1Penalty(3.0), fw.L2Penalty(3.0)])
def test_a_composite_objective_agrees_with_cvxpy(name, penalty):
    x = cp.Variable((3, 4))
    h = 3 * cp.sum(cp.abs(x)) if isinstance(penalty, fw.L1Penalty) else 1.5 * cp.sum_squares(x)
    objective = cp.sum_squares(A @ cp.vec(x, order="C") - B) / 2 + h
    least = cp.Problem(cp.Minimize(objective), CASES[name].define(cp, x)).solve()
    result = fw.minimize(fw.LeastSquares(A, B), ORIGIN.view(3, 4), CASES[name].set, penalty=penalty, tol=0.1)
    assert -1e-6 <= result.fun - least <= result.gap <= 0.1


def test_numpy_in_gives_numpy_out_and_a_given_jac_gets_arrays():
    def both(x):
        assert isinstance(x, np.ndarray)
        return np.sum((A @ x - B) ** 2) / 2, A.T @ (A @ x - B)

    for fun, jac in ((both, True), (lambda x: both(x)[0], lambda x: both(x)[1]), (squares, None)):
        result = fw.minimize(fun, np.zeros(12, dtype=int), repr(BALL), jac=jac)
        assert isinstance(result.x, np.ndarray)
        np.testing.assert_allclose(result.x, LASSO, atol=1e-5)


def test_counts_are_the_calls_that_were_made_and_lazy_makes_fewer():
    calls = {}

    class Counted(fw.L1Ball):
        def lmo(self, direction):
            return count("nlmo", super().lmo(direction))

    def count(name, value):
        calls[name] += 1
        return value

    made = []
    for lazy in (False, True):
        calls.update(nfev=0, njev=0, nlmo=0)
        fun, jac = (
            lambda x: count("nfev", np.sum((A @ x - B) ** 2) / 2),
            lambda x: count("njev", A.T @ (A @ x - B)),
        )
        result = fw.minimize(fun, np.zeros(12), Counted(BALL.radius), jac=jac, lazy=lazy)
        assert calls == {name: getattr(result, name) for name in calls}
        made.append(result.nlmo)
    assert made[1] < made[0] / 2


@pytest.mark.parametrize("name", ["l1", "linf", "nuclear"])
def test_a_correction_takes_few_gradients_on_every_form_of_atom(name):
    case = CASES[name]
    x0 = case.set.lmo(torch.randn(case.shapes[0], dtype=torch.float64))
    mixer = torch.randn(3 * x0.numel(), x0.numel(), dtype=torch.float64) * torch.logspace(0, 2, x0.numel())
    target = 0.01 * torch.randn_like(x0)

    def fun(x):
        return (1 + (mixer @ (x - target).flatten()).square()).sqrt().sum()

    result = fw.minimize(fun, x0, case.set, method="fully_corrective", tol=1e-7)
    assert result.success
    assert result.njev < 20 * result.nit
    assert result.fun == pytest.approx(len(mixer), abs=1e-7)
    assert_belongs_to_x(result, fun, case.set)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -torch.linspace(0.01, 1, 12).double() @ x.log(),
        lambda x: (3 * torch.from_numpy(A) @ x).sin().sum(),
        fw.Quadratic(A[:12] + A[:12].T),
        lambda x: x @ torch.from_numpy(A[0]),
    ],
    ids=["barrier", "waves", "indefinite", "linear"],
)
def test_corrections_descend_where_the_model_is_wrong(fun):
    result = fw.minimize(fun, ORIGIN + 1 / 12, fw.Simplex(), method="fully_corrective", max_iter=50)
    assert result.success
    assert np.diff(result.history["fun"]).max() <= 1e-12
    assert_belongs_to_x(result, fun, fw.Simplex())


def test_atoms_stay_compact_and_distinct():
    result = fw.minimize(fw.LeastSquares(A, B), ORIGIN, BALL, tol=1e-10)
    assert (
        sorted(atom.data.indices.item() for atom in result.active_set.atoms) == np.flatnonzero(LASSO).tolist()
    )
    target = torch.randn(6, 5, dtype=torch.float64)
    result = fw.minimize(fw.Quadratic(1.0, -target), 0 * target, fw.NuclearBall(1), max_iter=5)
    assert [part.shape for part in result.active_set.atoms[-1].data] == [(6, 1), (5, 1)]


def test_memory_stays_flat_where_no_atom_repeats():
    tensors = []

    def watch(state):
        if state.nit % 500 == 0:
            tensors.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))

    fun, ball = fw.LeastSquares(A, B), fw.L2Ball(10)
    result = fw.minimize(
        fun,
        ORIGIN,
        ball,
        method="vanilla",
        lazy=False,
        step="diminishing",
        tol=0,
        max_iter=1000,
        callback=watch,
    )
    assert tensors[2] <= tensors[1] + 5
    result = fw.minimize(fun, ORIGIN, ball, method="away", step="diminishing", tol=0, max_iter=1000)
    assert len(result.active_set.atoms) <= 64
    assert_belongs_to_x(result, constraint=ball)


def test_an_inexact_oracle_enters_the_gap():
    target = torch.randn(120, 100, dtype=torch.float64)
    fun, rough, exact = fw.Quadratic(1.0, -target), fw.NuclearBall(1, tol=0.5), fw.NuclearBall(1, tol=0)
    assert_belongs_to_x(fw.minimize(fun, 0 * target, rough, max_iter=2), fun, exact)
    result = fw.minimize(fun, 0 * target, rough, tol=1e-3)
    assert result.success
    assert_belongs_to_x(result, fun, exact)


@pytest.mark.parametrize("method", METHODS)
def test_every_ending_reports_the_returned_point(method):
    def interrupted(x, calls=iter(range(10**6))):  # noqa: B008
        if next(calls) == 9:
            raise KeyboardInterrupt
        return squares(x)

    def spoilt(x, calls=iter(range(10**6))):  # noqa: B008
        return squares(x) * (math.nan if next(calls) == 3 else 1)

    endings = [
        ("max_iter", squares, {"max_iter": 3}),
        ("max_iter", squares, {"max_iter": 0}),
        ("time_limit", squares, {"time_limit": 0}),
        ("callback", squares, {"callback": lambda state: state.nit == 2}),
        ("interrupted", interrupted, {}),
        *([] if method == "sliding" else [("non_finite", spoilt, {"step": "diminishing"})]),
    ]
    for status, fun, options in endings:
        result = fw.minimize(fun, ORIGIN, BALL, method=method, **options)
        assert (result.status, result.success) == (status, False)
        assert_belongs_to_x(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.fun = 0


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_the_optimum_takes_no_step(method):
    x0 = torch.tensor([1.0, 0, 0], dtype=torch.float64)
    result = fw.minimize(lambda x: (x - 2 * x0).square().sum(), x0, fw.Simplex(), method=method, tol=0)
    assert (result.status, result.nit, result.gap, result.fun) == ("converged", 0, 0, 1)
    assert result.x is not x0


@pytest.mark.parametrize("method", ACTIVE)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_tolerance_below_rounding_ends_with_a_sound_active_set(method, dtype):
    start = BALL.lmo(torch.ones(12, dtype=dtype))  # the oracle will offer this atom again
    result = fw.minimize(squares, start, BALL, method=method, tol=0, max_iter=3000)
    assert result.status in ("stalled", "converged")
    assert result.gap <= 1000 * torch.finfo(dtype).eps
    assert result.active_set.weights.min() > 0
    torch.testing.assert_close(result.active_set.point(), result.x)


def test_tiny_steps_back_and_forth_between_two_points_are_a_stall():
    """The optimum lies midway between two neighbouring numbers, and each step goes to the other."""
    ulp = torch.finfo(torch.float32).eps

    class Tiny(fw.solvers.StepRule):
        def __call__(self, line):
            return ulp

    def fun(x):
        return (x - 1 - ulp / 2).square().sum()

    result = fw.minimize(fun, torch.ones(1), fw.Box(0, 2), step=Tiny(), tol=0)
    assert (result.status, result.nit, result.x.item()) == ("stalled", 1, 1 + ulp)


@pytest.mark.parametrize("step", ["backtracking", "armijo", "exact"])
def test_an_objective_that_is_infinite_on_the_boundary(step):
    weights, start = (
        torch.tensor([0.7, 0.2, 0.1], dtype=torch.float64),
        torch.full((3,), 1 / 3, dtype=torch.float64),
    )
    result = fw.minimize(lambda x: -weights @ x.log(), start, fw.Simplex(), step=step)
    torch.testing.assert_close(result.x, weights, atol=1e-5, rtol=0)
    result = fw.minimize(lambda x: -weights @ x.log(), start, fw.Simplex(), step="unit")
    assert (result.status, result.x.tolist()) == ("non_finite", start.tolist())
    result = fw.minimize(lambda x: -weights @ x.log(), torch.eye(3).double()[0], fw.Simplex(), step=step)
    assert (result.status, result.nit) == ("non_finite", 0)


@pytest.mark.parametrize("step", ["backtracking", "armijo", "exact"])
def test_a_wrong_gradient_stalls(step):
    result = fw.minimize(lambda x: x.sum(), np.zeros(2), fw.LinfBall(1), jac=lambda x: -np.ones(2), step=step)
    assert result.status == "stalled"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": ORIGIN + 9}, "x0 is infeasible"),
        ({"x0": ORIGIN * math.nan}, "x0 must be finite, got nan"),
        ({"method": "awya"}, "unknown method 'awya'"),
        ({"method": "block_coordinate"}, "needs a Product"),
        ({"method": "generalized"}, "penalty=None"),
        ({"step": "short"}, "step='short(2.5)'"),
        ({"step": "golden"}, "unknown step 'golden'"),
        ({"tol": -1}, "tol must be 0 or more, got -1"),
        ({"max_iter": 1.5}, "got 1.5"),
        ({"fun": lambda x: x}, "one number, got shape (12,)"),
        ({"fun": lambda x: 1.0}, "pass jac"),
        ({"jac": lambda x: x[:3]}, "(12,), got (3,)"),
        ({"fun": fw.Quadratic(np.eye(3))}, "takes 3 entries, got 12"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fw.minimize(**{"fun": squares, "x0": ORIGIN, "constraint": BALL, **changes})


def test_the_progress_bar_and_the_plot_show_the_gap(tmp_path, capsys):
    result = fw.minimize(squares, ORIGIN, BALL, progress=True)
    assert f"gap {result.gap:.2e}" in capsys.readouterr().err
    figure = fw.plot_convergence({"default": result}, tmp_path / "plot.png")
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), result.history["gap"])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "method", ["vanilla", "away", "pairwise", "blended_pairwise", "fully_corrective", "sliding"]
)
def test_rounding_never_takes_the_objective_outside_the_simplex(method):
    for seed in range(3):
        c, least = 3 * torch.randn(20, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)), []

        def fun(x, c=c, least=least):
            least.append(float(x.detach().min()))
            return (x**1.5).sum() + c @ x

        result = fw.minimize(fun, torch.full_like(c, 1 / 20), fw.Simplex(), method=method, max_iter=60)
        assert min(least) >= 0
        assert result.gap < 1e-6 or method in ("vanilla", "sliding")
