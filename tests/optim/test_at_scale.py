"""Optimizers end at the optimum in a thousand dimensions, where a few vertices do not get far."""

import dataclasses

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import Watch, gradient, parameter, run
from tests.sets import CASES

pytestmark = pytest.mark.filterwarnings("ignore:.*lies outside")
SHAPE = (20, 50)
CHEAP = [
    *("L1Ball(300)", "Simplex(100)", "Simplex(100, equality=False)", "KSparsePolytope(1, 200)", "L2Ball(15)"),
    *(
        "PerSlice(Simplex(5))",
        "PerSlice(L2Ball(3))",
        "NonNegative() & L1Ball(100)",
        "Shifted(L1Ball(300), 0.1)",
    ),
    *("NonNegative() & L2Ball(9)", "Box(-0.5, 1)", "LpBall(300, 1)"),
]
RATES = {fw.DCFW: 0.1, fw.AdamFW: 0.05, fw.AdagradFW: 0.5}


def share_left(optimizer, x, constraint, steps=600, target=None):
    """Minimise ‖x − t‖², and return the share of the way to the optimum that is left."""
    target = gradient(x, 0) if target is None else target
    best, rate = constraint.project(target), optimizer.param_groups[0]["lr"]
    way = (constraint.project(x.detach()) - best).norm()
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        x.grad = 2 * (x.detach() - target)
        optimizer.step()
    return float((x.detach() - best).norm() / way)


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("text", CHEAP)
def test_the_sliding_optimizers_end_there_with_their_default_options(kind, text):
    x, constraint = parameter(*SHAPE, scale=0), fw.parse_constraint(text)
    steps = 500 if kind is fw.AdamFW and "Simplex" in text else 300  # the normal part halves its steps
    assert share_left(kind([x], RATES[kind], constraint=constraint), x, constraint, steps) < 0.02


@pytest.mark.parametrize("text", CHEAP[:7])
def test_so_does_adam_under_constrain(text):
    model, constraint = torch.nn.ParameterDict({"x": torch.zeros(SHAPE)}), fw.parse_constraint(text)
    fw.constrain(optimizer := torch.optim.Adam(model.parameters(), 0.05), model, {"x": constraint})
    assert share_left(optimizer, model.x, constraint, 300) < 0.02


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.set.supports("project_in_metric")]
)
def test_a_projection_in_a_metric_is_the_one_that_cvxpy_finds(name):
    cp, case = pytest.importorskip("cvxpy"), CASES[name]
    x, h = 2 * torch.randn(case.shapes[0]).double(), (2 * torch.randn(case.shapes[0])).exp().double()
    y = cp.Variable(x.shape)
    distance = cp.sum(cp.multiply(h.numpy(), cp.square(y - x.numpy())))
    cp.Problem(cp.Minimize(distance), case.define(cp, y)).solve(solver="CLARABEL")
    found = case.set.project_from_stack(x[None], None, h[None])[0]
    torch.testing.assert_close(found, torch.from_numpy(y.value), atol=1e-3, rtol=0)


@pytest.mark.parametrize("text", CHEAP[:3])
def test_a_long_row_is_projected_in_a_metric_as_by_sorting(text, monkeypatch):
    x, h, each = torch.randn(2, 3000), (5 * torch.randn(2, 3000)).exp(), fw.parse_constraint(text)
    found = each.project_from_stack(x, None, h)
    monkeypatch.setenv("TORCH_FW_FUSED", "triton")
    torch.testing.assert_close(found, each.project_from_stack(x, None, h))


@pytest.mark.parametrize("kind", [fw.AdamFW, fw.StochasticFW, fw.SpectralFW])
@pytest.mark.parametrize(
    "text", ["L2Ball(1)", "L1Ball(2)", "LpBall(1, 3)", "Simplex()", "PerSlice(L2Ball(0.4))"]
)
def test_a_write_through_data_is_undone_by_the_next_step(kind, text):
    run(optimizer := kind([x := parameter(4, 4, scale=1)], constraint=text), 2)
    x.data.mul_(10)
    assert fw.parse_constraint(text).contains(run(optimizer, 1, 2)[0])


@pytest.mark.parametrize(("kind", "lr"), [(torch.optim.SparseAdam, 0.1), (torch.optim.Adagrad, 0.5)])
@pytest.mark.parametrize("constraint", [fw.PerSlice(fw.L2Ball(1)), fw.L2Ball(4)], ids=repr)
def test_rows_that_are_seldom_seen_end_at_the_optimum(kind, lr, constraint):
    table, target = torch.nn.Embedding(20, 8, sparse=True), torch.randn(20, 8) * torch.logspace(-0.5, 0.5, 8)
    fw.constrain(optimizer := kind(table.parameters(), lr), table, {"weight": constraint})
    # A ball that all rows share is fitted to how often each is drawn, so there each gets its turn.
    draws = (
        torch.randint(20, (2000,)) if isinstance(constraint, fw.PerSlice) else torch.rand(100, 20).argsort()
    )
    for step, row in enumerate(draws.view(-1, 1)):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / 2000)
        optimizer.zero_grad()
        (table(row) - target[row]).square().sum().backward()
        optimizer.step()
    best, found = constraint.project(target), table.weight.detach()
    assert (found - target).square().sum() < 1.01 * (best - target).square().sum()
    assert (found - best).norm() < 0.02 * best.norm() or isinstance(constraint, fw.L2Ball)


@pytest.mark.parametrize("foreach", [False, True])
@pytest.mark.parametrize(
    "text", ["L2Ball(3)", "Shifted(L2Ball(3), 0.2)", "Simplex(10)", "Shifted(L1Ball(10), 0.2)"]
)
def test_adagrad_fw_ends_at_the_optimum_of_a_set_that_rows_share_and_take_turns_in(text, foreach):
    constraint, target = fw.parse_constraint(text), torch.randn(8, 8) * torch.logspace(-0.5, 0.5, 8)
    x = torch.nn.Parameter(constraint.project(torch.zeros(8, 8)))
    optimizer = fw.AdagradFW([x], constraint=constraint, foreach=foreach)
    for step, row in enumerate(torch.rand(60, 8).argsort().flatten()):
        optimizer.param_groups[0]["lr"] = 2 * (1 - step / 480)
        x.grad = torch.zeros(8, 8)
        x.grad[row] = x.detach()[row] - target[row]
        optimizer.step()
    assert (x - (best := constraint.project(target))).norm() < 0.04 * best.norm()


class FixedSum(fw.Constraint):
    def project(self, x):
        return x + (5 - x.sum()) / x.numel()


class Halves(fw.Constraint):
    convex = False

    def project(self, x):
        return (2 * x).round() / 2


@pytest.mark.parametrize("constraint", [FixedSum(), Halves()], ids=repr)
def test_a_users_set_with_only_a_projection_ends_there_from_outside(constraint):
    model = torch.nn.ParameterDict({"x": 3 + torch.randn(SHAPE)})
    fw.constrain(optimizer := torch.optim.Adam(model.parameters(), 0.05), model, {"x": constraint})
    target = constraint.project(torch.randn(SHAPE)) + 0.01 * torch.randn(SHAPE)
    # With no set, Adam leaves 0.001 of such a way.
    assert share_left(optimizer, model.x, constraint, 400, target) < (0.002 if constraint.convex else 0.05)


@pytest.mark.parametrize("parent", [fw.Orthogonal(), fw.LinfBall(0.2), fw.L2Ball(1), fw.L1Ball(2)], ids=repr)
def test_a_subclass_that_overrides_contains_steps_as_its_parent(parent):
    class Own(type(parent)):
        def contains(self, x):
            return super().contains(x)

    ends = []
    for each in (parent, Own(*dataclasses.astuple(parent))):
        model = torch.nn.ParameterDict({"x": parent.project(gradient(torch.empty(6, 6), 9))})
        fw.constrain(optimizer := torch.optim.Adam(model.parameters(), 0.05), model, {"x": each})
        ends.append(run(optimizer, 3))
        ends[-1] += run(fw.DCFW(model.parameters(), constraint=each, fused=True), 3) if parent.convex else []
    torch.testing.assert_close(*ends, atol=0, rtol=0)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_positive_least_eigenvalue_is_fit_for_cholesky(scale):
    definite = fw.PositiveSemidefinite(least=1e-6)
    for x in (torch.randn(256, 256), torch.ones(256, 256), -torch.eye(256)):
        assert definite.contains(member := definite.project(scale * x))
        assert torch.linalg.cholesky_ex(member).info == 0


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.SparseAdam, torch.optim.Adagrad])
@pytest.mark.parametrize("text", ["UnitNorm(1)", "PerSlice(L2Ball(1))", "NonNegative()"])
def test_a_step_on_a_sparse_table_handles_only_the_rows_that_were_touched(kind, text):
    class Unknown(kind):
        """It might move other rows too, so it gets the whole table."""

    constraint, ends = fw.parse_constraint(text), []
    start, batches = constraint.project(torch.randn(500, 8)), torch.randint(500, (4, 20))
    for each in (kind, Unknown):
        table = torch.nn.Embedding.from_pretrained(start.clone(), freeze=False, sparse=True)
        fw.constrain(optimizer := each(table.parameters(), 0.1), table, {"weight": constraint})
        for batch in batches:
            optimizer.zero_grad()
            (table(batch) * torch.arange(-3.5, 4)).sum().backward()
            given = table.weight.grad
            with Watch() as watch:
                optimizer.step()
            assert table.weight.grad is given
            assert constraint.contains(table.weight)
        dense = max((x.numel() for x in watch.allocated if not x.is_sparse), default=0)
        assert dense <= 20 * 8 or each is Unknown
        ends.append(table.weight.detach())
    # The multiplier's pace goes by the norm of all that is projected.
    torch.testing.assert_close(*ends, atol=0.02 if "PerSlice" in text else 1e-5, rtol=0)


@pytest.mark.parametrize("kind", [fw.AdamFW, fw.AdagradFW])
@pytest.mark.parametrize("foreach", [False, True])
@pytest.mark.parametrize("text", ["Simplex(100)", "Sum(100)", "PerSlice(Simplex(5))"])
def test_an_entry_with_a_tiny_gradient_does_not_take_up_the_whole_sum(text, foreach, kind):
    x = torch.nn.Parameter(torch.full(SHAPE, 0.1))
    x.grad = 1 + torch.rand(SHAPE)
    x.grad[0, 0] = 1e-7
    kind([x], 0.01, constraint=text, foreach=foreach).step()
    assert (x - 0.1).abs().max() < 0.03
