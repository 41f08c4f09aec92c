"""What every optimizer promises, on inputs that are hard on it."""

import copy
import math
import random
import re
import warnings

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import (
    KINDS,
    assert_identical,
    every_optimizer,
    gradient,
    parameter,
    plain_and_fused,
    run,
)
from tests.sets import CASES, CheckedEllipsoid, Ellipsoid

pytestmark = pytest.mark.usefixtures("device")
BALL = fw.LinfBall(1)
FAMILIES = ["linf", "tensor_box", "l2", "l1", "simplex", "nuclear", "spectral", "birkhoff", "hull"]


def member(name, dtype=torch.float32):
    case = CASES[name]
    return torch.nn.Parameter(case.set.repair(torch.randn(case.shapes[0], dtype=dtype)))


@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize("name", CASES)
def test_no_step_leaves_the_set(name):
    constraint, draw = CASES[name].set, random.Random(name)
    for _ in range(20):
        dtype = draw.choice([torch.float64, torch.float32, torch.bfloat16, torch.float16])
        options = {"lr": draw.choice([1e-7, 1e-3, 0.3, 1e6]), "fused": draw.random() < 0.5}
        params = [parameter(*shape, scale=1, dtype=dtype) for shape in CASES[name].shapes]
        optimizer = draw.choice(KINDS)(params, constraint=constraint, **options)
        for scale in draw.choices([0, 1e-30, 1e-3, 1, 1e4, 1e30], k=draw.randint(1, 4)):
            for param in params:
                param.grad = torch.randn_like(param) * min(scale, torch.finfo(dtype).max / 100)
            optimizer.step()
            assert all(map(constraint.contains, params)), (optimizer, dtype, scale)


@every_optimizer
@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize("name", CASES)
def test_every_optimizer_keeps_every_set(kind, name):
    constraint = CASES[name].set
    optimizer = kind(
        [parameter(*shape, scale=3) for shape in CASES[name].shapes], lr=1e6, constraint=constraint
    )
    assert all(map(constraint.contains, run(optimizer, 1) + run(optimizer, 2)))


@pytest.mark.parametrize("constraint", [fw.Simplex(), fw.L1Ball(1)])
def test_rounding_does_not_add_up_over_many_tiny_steps(constraint):
    x = torch.nn.Parameter(torch.tensor([0.75, 0.25, 0]))
    optimizer = fw.StochasticFW([x], lr=2e-8, constraint=constraint, rescale=None)
    x.grad = torch.tensor([0.0, 0, -1])
    for _ in range(2000):  # untrimmed, the sum would reach 1 + 4e-5
        optimizer.step()
    assert constraint.contains(x)
    assert x[2] > 3e-5


@every_optimizer
@plain_and_fused
def test_an_outside_start_is_repaired_at_the_first_real_step_with_one_warning(kind, fused):
    x = torch.nn.Parameter(torch.full((3,), 5.0))
    optimizer = kind([("head.bias", x)], lr=0, constraint=BALL, fused=fused)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert run(optimizer, 1)[0].tolist() == [5, 5, 5]
        optimizer.param_groups[0]["lr"] = 0.1
        assert run(optimizer, 3)[0].abs().max() <= 1
    assert ["head.bias" in str(warning.message) for warning in caught] == [True]


@every_optimizer
def test_raise_changes_nothing_in_any_group(kind):
    params = [parameter(3), torch.nn.Parameter(torch.full((2,), 5.0))]
    before = copy.deepcopy(params)
    optimizer = kind([{"params": [p]} for p in params], constraint=BALL, infeasible="raise")
    with pytest.raises(ValueError, match=r"param_groups\[1\]\[0\] of shape \(2,\) lies outside LinfBall"):
        run(optimizer, 1)
    assert_identical(params, before)
    assert not optimizer.state


def test_weights_or_sets_that_change_behind_our_back_are_checked_again():
    x = parameter(5)
    optimizer = fw.DCFW([x], constraint=fw.L2Ball(1))
    run(optimizer, 1)
    with torch.no_grad():
        x.fill_(9)
    with pytest.warns(UserWarning, match="lies outside"):
        assert run(optimizer, 1)[0].norm() <= 1.0001
    optimizer.param_groups[0]["constraint"] = "L2Ball(0.1)"
    with pytest.warns(UserWarning, match="lies outside"):
        assert run(optimizer, 1)[0].norm() <= 0.1001


def test_a_users_contains_is_enough_for_repair():
    optimizer = fw.AdamFW([parameter(4, scale=30)], constraint=CheckedEllipsoid())
    with pytest.warns(UserWarning, match="lies outside"):
        assert CheckedEllipsoid().contains(run(optimizer, 1)[0])


@every_optimizer
@plain_and_fused
def test_lr_zero_allocates_all_state_and_changes_nothing(kind, fused):
    extra = {} if kind in (fw.StochasticFW, fw.SpectralFW) else {"inner_tol": "adaptive"}
    x = parameter(4, dtype=torch.bfloat16)
    plain, idle = (
        kind([p], constraint=BALL, centered=True, fused=fused, **extra) for p in (copy.deepcopy(x), x)
    )
    for step in range(3):
        idle.param_groups[0]["lr"] = 0
        run(idle, 1, 99)
        names = set(idle.state[x])
        idle.param_groups[0]["lr"] = plain.defaults["lr"]
        assert_identical(run(idle, 1, step), run(plain, 1, step))
        assert_identical(idle.state_dict()["state"], plain.state_dict()["state"])
        assert set(idle.state[x]) <= names | {"pace", "heed", "grad_square"}  # SpectralFW's groups hold them


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        (fw.StochasticFW, {"rescale": None}),
        (fw.DCFW, {"inner_tol": "adaptive"}),
    ],
)
@plain_and_fused
@pytest.mark.parametrize("name", FAMILIES)
def test_a_zero_direction_does_not_move(kind, options, fused, name):
    x = member(name)
    before, x.grad = x.detach().clone(), torch.zeros_like(x)
    kind([x], constraint=CASES[name].set, fused=fused, **options).step()
    assert_identical(x.detach(), before)


@plain_and_fused
@pytest.mark.parametrize("name", ["linf", "l2", "l1", "nuclear"])
def test_a_tiny_direction_is_not_a_zero_one(name, fused):
    x, constraint = member(name), CASES[name].set
    x.grad = 1e-30 * gradient(x, 0)
    expected = torch.lerp(x.detach(), constraint.lmo(gradient(x, 0)), 0.5)
    fw.StochasticFW([x], lr=0.5, constraint=constraint, rescale=None, fused=fused).step()
    torch.testing.assert_close(x.detach(), expected)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        (fw.StochasticFW, {"rescale": None}),
        (fw.DCFW, {"max_inner_steps": 10**9}),
        (fw.DCFW, {"subproblem": "projection"}),
    ],
)
@pytest.mark.parametrize(("name", "fused"), [*((name, False) for name in FAMILIES), ("linf", True)])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_gradient_turns_its_parameter_to_nan_and_no_other(kind, options, name, fused, bad):
    constraint = CASES[name].set
    if "subproblem" in options and not constraint.supports("project"):
        options = {}
    params = [member(name), member(name)]
    optimizer = kind(params, constraint=constraint, fused=fused, **options)
    for param in params:
        param.grad = gradient(param, 0)
    params[0].grad.view(-1)[1] = bad
    for _ in range(2):
        optimizer.step()
        assert params[0].isnan().all()
        assert constraint.contains(params[1])


@every_optimizer
@plain_and_fused
def test_a_layer_without_a_gradient_shifts_no_set(kind, fused):
    a, skipped, b = parameter(4, scale=0), parameter(4, scale=9), parameter(4, scale=0)
    before, a.grad, b.grad = skipped.detach().clone(), torch.ones(4), torch.tensor([1.0, 3, 1, 1])
    groups = [
        {"params": [a, skipped], "constraint": fw.LinfBall(0.5)},
        {"params": [b], "constraint": fw.L1Ball(2)},
    ]
    optimizer = kind(groups, lr=1e6, fused=fused)
    optimizer.step()
    assert (a.tolist(), b.tolist()) == ([-0.5] * 4, [0, -2, 0, 0])
    assert_identical(skipped.detach(), before)
    assert skipped not in optimizer.state


@every_optimizer
@plain_and_fused
@pytest.mark.filterwarnings("ignore:.*duplicate")
def test_odd_parameters_work(kind, fused):
    tied, scalar, empty = parameter(3), parameter(), parameter(0, 3)
    alone = run(kind([copy.deepcopy(tied)], constraint=BALL, fused=fused), 2)
    start = scalar.item()
    ends = run(
        kind([{"params": [tied, scalar, empty, tied]}, {"params": []}], constraint=BALL, fused=fused), 2
    )
    assert_identical(ends[0], alone[0])
    assert scalar != start


@every_optimizer
@pytest.mark.parametrize(
    ("name", "fused"), [("linf", False), ("linf", True), ("l1", False), ("nuclear", False)]
)
def test_layout_group_order_and_random_state_do_not_matter(kind, name, fused):
    constraint = CASES[name].set
    starts = [constraint.repair(torch.randn(shape)) for shape in [(8, 4, 3, 3), (64, 64, 3, 3), (200, 150)]]
    plain = [{"params": [torch.nn.Parameter(x.clone())]} for x in starts]
    formats = [torch.channels_last, torch.channels_last, torch.contiguous_format]
    params = [torch.nn.Parameter(x.clone(memory_format=f)) for x, f in zip(starts, formats, strict=True)]
    expected = run(kind(plain, constraint=constraint, fused=fused), 3)
    state = torch.manual_seed(5).get_state()
    actual = run(kind([{"params": [p]} for p in reversed(params)], constraint=constraint, fused=fused), 3)
    assert_identical(actual[::-1], expected)
    assert params[0].is_contiguous(memory_format=torch.channels_last)
    assert torch.equal(torch.get_rng_state(), state)


@every_optimizer
@plain_and_fused
def test_sparse_gradients_act_as_dense_ones_and_stay_untouched(kind, fused):
    ends = []
    for sparse in (False, True):
        torch.manual_seed(0)
        table = torch.nn.Embedding(6, 3, sparse=sparse)
        optimizer = kind(table.parameters(), constraint=fw.LinfBall(5), maximize=True, fused=fused)
        table(torch.tensor([1, 4, 1])).square().sum().backward()
        before = table.weight.grad.to_dense().clone()
        optimizer.step()
        assert_identical(table.weight.grad.to_dense(), before)
        ends.append(table.weight)
    assert_identical(*ends)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (fw.DCFW, {"lr": -1}, "lr must be a finite number that is not negative, got -1"),
        (fw.DCFW, {"lr": math.nan}, "got nan"),
        (fw.DCFW, {"momentum": 1}, "momentum must be in [0, 1), got 1"),
        (fw.DCFW, {"inner_tol": "adaptiv"}, "got 'adaptiv'"),
        (fw.DCFW, {"max_inner_steps": 0}, "max_inner_steps must be a positive integer, got 0"),
        (fw.DCFW, {"subproblem": "exact"}, "got 'exact'"),
        (fw.DCFW, {"infeasible": "ignore"}, "got 'ignore'"),
        (fw.DCFW, {"constraint": "Ball(1)"}, "unknown set 'Ball'"),
        (fw.AdamFW, {"betas": (0.9,)}, "got (0.9,)"),
        (fw.StochasticFW, {"rescale": "none"}, "got 'none'"),
        (
            fw.StochasticFW,
            {"rescale": "diameter", "constraint": Ellipsoid()},
            "diameter(), which Ellipsoid() lacks",
        ),
        (fw.DCFW, {"infeasible": "raise", "constraint": Ellipsoid()}, "needs contains()"),
        (fw.DCFW, {"subproblem": "projection", "constraint": Ellipsoid()}, "needs project()"),
        *(
            (fw.DCFW, {"constraint": CASES[name].set}, "parameter fc.bias of shape (3,)")
            for name in (
                "nuclear",
                "spectral",
                "schatten",
                "spectrahedron",
                "birkhoff",
                "hull",
                "flow",
                "product",
            )
        ),
    ],
)
def test_a_bad_option_is_refused_by_the_constructor_and_by_add_param_group(kind, options, message):
    named = [("fc.bias", parameter(3))]
    with pytest.raises(ValueError, match=re.escape(message)):
        kind(named, **{"constraint": BALL, **options})
    optimizer = kind([("other", parameter(2))], constraint=BALL)
    with pytest.raises(ValueError, match=re.escape(message)):
        optimizer.add_param_group({"params": named, **options})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_set_is_refused_by_name(kind):
    with pytest.raises(ValueError, match=r"parameter w .* has no constraint"):
        kind([("w", parameter(2))])


@every_optimizer
def test_a_complex_parameter_is_refused_by_name(kind):
    with pytest.raises(ValueError, match=r"parameter w .*complex64"):
        kind([("w", parameter(2, dtype=torch.complex64))], constraint=BALL)
