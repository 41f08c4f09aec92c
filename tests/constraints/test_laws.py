"""Every set keeps the same laws."""

import copy
import inspect
import itertools
import math
import pickle

import numpy as np
import pytest
import torch

import torch_fw as fw
from tests.sets import CASES, PROJECTED, SMALLER, STRUCTURES
from torch_fw.constraints.text import to_text

pytestmark = pytest.mark.usefixtures("device")
DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


also_without_an_oracle = pytest.mark.parametrize("case", (CASES | PROJECTED).values(), ids=CASES | PROJECTED)


def solve(case, objective):
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable(case.shapes[0])
    problem = cp.Problem(cp.Minimize(objective(cp, x)), case.define(cp, x))
    return problem.solve(solver="CLARABEL"), torch.tensor(x.value)


def members(case, shape, count):
    vertices = torch.stack([case.set.lmo(torch.randn(shape, dtype=torch.float64)) for _ in range(6)])
    return torch.tensordot((3 * torch.randn(count, 6, dtype=torch.float64)).softmax(1), vertices, 1)


def test_the_grid_holds_every_exported_set():
    exported = {
        kind for kind in vars(fw).values() if inspect.isclass(kind) and issubclass(kind, fw.Constraint)
    }
    sets = [case.set for case in (CASES | PROJECTED).values()] + STRUCTURES + SMALLER
    assert set(map(type, sets)) - {type(SMALLER[-1])} == exported - {fw.Constraint}  # that is a join


@also_without_an_oracle
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_answers_and_repairs_are_members(case, dtype):
    for shape, scale in itertools.product(case.shapes, (1e-3, 1, 100)):
        x = (scale * torch.randn(shape)).to(dtype)
        before = x.clone()
        for member in ("lmo", "repair", "project"):
            if case.set.supports(member):
                answer = getattr(case.set, member)(x)
                assert (answer.shape, answer.dtype, answer.device) == (x.shape, dtype, x.device)
                assert case.set.contains(answer) is True, (member, shape, scale)
                assert case.set.repair(answer) is answer
        assert torch.equal(x, before)


def test_the_oracle_agrees_with_a_convex_program(case):
    for _ in range(3):
        d = torch.randn(case.shapes[0], dtype=torch.float64)
        least, _ = solve(case, lambda cp, x, d=d: cp.sum(cp.multiply(d.cpu().numpy(), x)))
        for dtype, tolerance in zip(DTYPES, (1e-5, 1e-4, 0.1, 0.02), strict=True):
            assert float((d * case.set.lmo(d.to(dtype))).sum()) == pytest.approx(least, abs=tolerance)


@also_without_an_oracle
def test_membership_and_projection_agree_with_a_convex_program(case):
    for _ in range(2):
        far = 3 * torch.randn(case.shapes[0], dtype=torch.float64)
        _, nearest = solve(case, lambda cp, x, far=far: cp.norm(cp.vec(x - far.cpu().numpy(), order="C")))
        outwards = (far - nearest) / (far - nearest).norm()
        assert not case.set.contains(nearest + 1e-3 * outwards)
        assert not case.set.contains((nearest + 1e-3 * outwards).float())
        assert case.set.contains(nearest.round(decimals=6).float())  # an unbounded box has no tolerance
        if case.set.supports("project"):
            torch.testing.assert_close(case.set.project(far), nearest, atol=2e-3, rtol=0)
        else:
            with pytest.raises(NotImplementedError, match="project"):
                case.set.project(far)


def test_no_member_beats_the_oracle_or_outspans_the_diameter(case):
    for shape in case.shapes:
        d, points = torch.randn(shape, dtype=torch.float64), members(case, shape, 10)
        assert all(map(case.set.contains, points))
        assert (points * d).reshape(10, -1).sum(1).min() >= (d * case.set.lmo(d)).sum() - 1e-5
        if case.set.supports("diameter"):
            widest = 0.0
            for _ in range(10):  # ascend on the distance between two opposite vertices
                d = torch.randn(shape, dtype=torch.float64)
                for _ in range(6):
                    d = case.set.lmo(-d) - case.set.lmo(d)
                widest = max(widest, float(d.norm()))
            assert 0.95 * case.set.diameter(shape) - 1e-9 <= widest <= case.set.diameter(shape) + 1e-6


def test_a_zero_direction_gives_a_member(case):
    for shape in case.shapes:
        assert case.set.contains(case.set.lmo(torch.zeros(shape)))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_input_does_not_matter(case, scale):
    d = torch.randn(case.shapes[0])
    torch.testing.assert_close(case.set.lmo(d * scale), case.set.lmo(d), atol=1e-4, rtol=0)
    assert case.set.contains(case.set.repair(d * scale))


@also_without_an_oracle
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_non_finite_input_gives_nan_and_no_error(case, bad):
    d = torch.randn(case.shapes[0])
    d.view(-1)[1] = bad
    assert not case.set.supports("lmo") or case.set.lmo(d).isnan().all()
    assert case.set.repair(d).isnan().all()
    assert case.set.contains(d) is False


def test_layout_autocast_and_random_state_do_not_matter(case):
    d = torch.randn(case.shapes[0])
    expected, state = case.set.lmo(d), torch.get_rng_state()
    assert torch.equal(case.set.lmo(d.t().contiguous().t()), expected)
    with torch.autocast(d.device.type, torch.bfloat16):
        assert torch.equal(case.set.lmo(d), expected)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_compact_vertex_is_the_oracles_answer(case):
    d = torch.randn(case.shapes[0], dtype=torch.float64)
    vertex = case.set.vertex(d)
    if isinstance(vertex, fw.SparseVertex):
        vertex = torch.zeros_like(d).put_(*vertex)
    elif isinstance(vertex, fw.LowRankVertex):
        vertex = vertex.left @ vertex.right.T
    torch.testing.assert_close(vertex, case.set.lmo(d))


def test_per_slice_matches_a_loop_over_slices(case):
    x, sliced = torch.randn(3, *case.shapes[0], dtype=torch.float64), fw.PerSlice(case.set)
    x[1] = case.set.lmo(x[1])
    for member in ("lmo", "repair"):
        expected = torch.stack([getattr(case.set, member)(each) for each in x])
        torch.testing.assert_close(getattr(sliced, member)(x), expected)


@also_without_an_oracle
def test_a_set_is_an_immutable_value_whose_repr_round_trips(case):
    if case.literal:
        rebuilt = fw.parse_constraint(repr(case.set))
        assert rebuilt == case.set == pickle.loads(pickle.dumps(case.set))
        assert hash(rebuilt) == hash(case.set)
    assert to_text(case.set) == (repr(case.set) if case.literal else None)
    d = torch.randn(case.shapes[0])
    assert np.array_equal(copy.deepcopy(case.set).repair(d).cpu(), case.set.repair(d).cpu())
    with pytest.raises(AttributeError):
        case.set.radius = 1
