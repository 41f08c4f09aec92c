"""Every path of every optimizer computes its formula."""

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import gradient, parameter, plain_and_fused, reference, run, with_a_reference
from tests.sets import CASES, Ellipsoid

pytestmark = pytest.mark.usefixtures("device")

SLIDING = [
    {},
    {"inner_tol": 0, "max_inner_steps": 1},
    {"inner_tol": 0, "max_inner_steps": 7},
    {"inner_tol": 0.02, "max_inner_steps": 40},
    {"inner_tol": "adaptive", "max_inner_steps": 10_000},
]
SETTINGS = [
    *((fw.StochasticFW, {"rescale": rescale}) for rescale in ("gradient", "diameter", None)),
    (fw.StochasticFW, {"momentum": 0}),
    (fw.DCFW, {"momentum": 0, "inner_tol": "adaptive"}),
    (fw.AdamFW, {"betas": (0.0, 0.5), "eps": 0.1}),
    *((kind, options) for kind in (fw.DCFW, fw.AdamFW, fw.AdagradFW) for options in SLIDING),
]
# Two that are stacked, one alone, and one that is large enough for BLAS and for several chunks.
SHAPES = [(3, 4), (3, 4), (5, 7), (130, 520)]


def assert_follows_formula(kind, constraint, options, shapes, fused=False, maximize=False):
    params = [torch.nn.Parameter(constraint.lmo(torch.randn(s, dtype=torch.float64))) for s in shapes]
    for param in params:
        param.data.lerp_(constraint.lmo(torch.randn_like(param)), 0.4)
    expected = [
        reference(
            kind,
            p.detach().clone(),
            [gradient(p, t) * (-1) ** maximize for t in range(4)],
            constraint,
            0.05,
            **options,
        )
        for p in params
    ]
    if kind is not fw.StochasticFW:
        options = {"subproblem": "frank_wolfe", **options}
    optimizer = kind(params, lr=0.05, constraint=constraint, fused=fused, maximize=maximize, **options)
    for actual, row, (x, gap, moves) in zip(run(optimizer, 4), fw.report(optimizer), expected, strict=True):
        torch.testing.assert_close(actual, x, atol=1e-9, rtol=0)
        assert row.gap == pytest.approx(gap, abs=1e-9)
        assert row.inner_steps == moves or options.get("inner_tol") == 0  # rounding decides on a gap of 0


@pytest.mark.parametrize(
    ("kind", "options"), SETTINGS, ids=lambda value: getattr(value, "__name__", str(value))
)
@pytest.mark.parametrize(
    ("name", "fused"),
    [("linf", False), ("linf", True), ("box", False), ("box", True), ("l2", False), ("k_sparse", False)],
)
def test_every_option_on_the_sets_with_a_short_cut(kind, options, name, fused):
    assert_follows_formula(kind, CASES[name].set, options, SHAPES, fused)


@with_a_reference
@pytest.mark.parametrize("name", CASES)
def test_every_set(kind, name):
    assert_follows_formula(kind, CASES[name].set, {}, CASES[name].shapes[:1] * 2)


@pytest.mark.parametrize(("kind", "options"), SETTINGS[:10])
@pytest.mark.parametrize("name", ["linf", "box", "l2", "l1"])
def test_the_ways_of_a_gpu(kind, options, name, monkeypatch):
    monkeypatch.setenv("TORCH_FW_FUSED", "triton")
    monkeypatch.setattr("torch_fw.optim._fast.plan.ROOM", 1024)  # several buckets, and one that is a view
    assert_follows_formula(kind, CASES[name].set, options, [*SHAPES[:3], (), (2, 256), (257,), (5, 256)])


@pytest.mark.parametrize(
    ("kind", "options"), SETTINGS, ids=lambda value: getattr(value, "__name__", str(value))
)
@pytest.mark.parametrize("name", ["linf", "box", "l2", "k_sparse"])
def test_update_alone_follows_the_formula(kind, options, name, monkeypatch):
    monkeypatch.setattr("torch_fw.optim._fast.buckets.Bucket.gradients", None)
    assert_follows_formula(kind, CASES[name].set, options | {"foreach": False}, SHAPES[:3])


@with_a_reference
@plain_and_fused
def test_maximize_follows_the_negated_gradient(kind, fused):
    assert_follows_formula(kind, fw.Box(-1, 2), {}, SHAPES, fused, maximize=True)


@with_a_reference
def test_a_set_with_only_an_oracle(kind):
    assert_follows_formula(kind, Ellipsoid(), {}, SHAPES[:2])


@plain_and_fused
def test_a_subclass_of_our_set_keeps_its_own_oracle(fused):
    class Positive(fw.LinfBall):
        def lmo(self, direction):
            return super().lmo(direction).clamp(min=0)

    assert_follows_formula(fw.DCFW, Positive(1), {}, SHAPES[:2], fused)


@plain_and_fused
@pytest.mark.parametrize("radius", [None, 0.3])
@pytest.mark.parametrize(
    ("kind", "options", "theirs"),
    [
        (fw.AdamFW, {}, torch.optim.Adam),
        (fw.AdagradFW, {}, torch.optim.Adagrad),
        (fw.DCFW, {"momentum": 0}, torch.optim.SGD),
    ],
)
def test_free_steps_and_projection_match_pytorch_and_a_clamp(kind, options, theirs, radius, fused):
    params = [parameter(*shape, scale=0.01, dtype=torch.float64) for shape in SHAPES]
    twin = theirs([torch.nn.Parameter(p.detach().clone()) for p in params], lr=0.1)
    constraint = radius and fw.LinfBall(radius)
    ours = kind(params, lr=0.1, constraint=constraint, subproblem="projection", fused=fused, **options)
    for step in range(10):
        run(twin, 1, step)
        expected = [
            p.data.clamp_(-radius, radius) if radius else p.data for p in twin.param_groups[0]["params"]
        ]
        torch.testing.assert_close(run(ours, 1, step), expected, atol=1e-12, rtol=0)


def test_free_stochastic_frank_wolfe_is_sgd():
    x = parameter(5)
    expected = x.detach() - 0.1 * gradient(x, 0)
    torch.testing.assert_close(run(fw.StochasticFW([x], constraint=None), 1), [expected])


@pytest.mark.parametrize("name", ["l1", "l2", "simplex", "nuclear", "max_norm"])
def test_a_long_inner_loop_approaches_the_projection(name):
    constraint, ends = CASES[name].set, []
    start = constraint.repair(torch.randn(3, 4, dtype=torch.float64))
    for options in ({"subproblem": "projection"}, {"inner_tol": 1e-3, "max_inner_steps": 1000}):
        ends += run(fw.DCFW([torch.nn.Parameter(start.clone())], lr=1, constraint=constraint, **options), 1)
    torch.testing.assert_close(ends[0], constraint.project(start - gradient(start, 0)))
    torch.testing.assert_close(ends[1], ends[0], atol=0.05, rtol=0)


@pytest.mark.parametrize("start", [0.0, 0.5, -1.0])
def test_the_l2_short_cut_copes_with_x_along_m(start):
    unit = torch.nn.functional.normalize(gradient(torch.empty(50), 0), dim=0)
    x = torch.nn.Parameter(start * unit)
    expected = fw.L2Ball(1).project(x.detach() - 0.1 * gradient(x, 0))
    torch.testing.assert_close(run(fw.DCFW([x], constraint=fw.L2Ball(1), inner_tol=0), 1), [expected])
