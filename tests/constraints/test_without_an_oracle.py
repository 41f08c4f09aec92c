"""Unbounded sets, intersections and structures."""

import math

import pytest
import scipy.linalg
import torch

import torch_fw as fw
from tests.sets import PROJECTED, STRUCTURES, TRIANGLE, Ellipsoid

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("each", [case.set for case in PROJECTED.values()] + STRUCTURES, ids=repr)
def test_they_say_that_they_have_no_oracle(each):
    assert not any(map(each.supports, ("lmo", "diameter")))
    with pytest.raises(NotImplementedError, match="lmo"):
        each.lmo(torch.ones((3, 4) if "tensor" in repr(each) else (4, 4)))
    with pytest.raises(ValueError, match="with an oracle"):
        fw.minimize(torch.sum, torch.ones(4, 4), each)


def test_increasing_is_isotonic_regression():
    isotonic_regression = pytest.importorskip("sklearn.isotonic").isotonic_regression
    x = torch.randn(5, 40, dtype=torch.float64)
    expected = torch.stack([torch.as_tensor(isotonic_regression(row.cpu())) for row in x])
    torch.testing.assert_close(fw.Increasing().project(x), expected)
    torch.testing.assert_close(fw.Increasing(0).project(x.T), expected.T)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_a_structures_projection_is_a_member_and_little_else_is(structure, dtype):
    assert fw.parse_constraint(repr(structure)) == structure
    for shape in [(3, 3), (4, 2, 2)] if structure == fw.Rotation() else [(4, 6), (12, 3), (4, 3, 2, 2)]:
        for scale in (0, 1e-30, 1, 1e30) if dtype != torch.float16 else (0, 1):
            member = structure.project((scale * torch.randn(shape)).to(dtype))
            assert structure.contains(member)
            assert not structure.contains(member * 1.05)
            assert not structure.contains(member * 0.95)
    assert not structure.contains(torch.full((4, 4), math.nan))


def test_the_nearest_points_of_the_structures():
    x = torch.randn(7, 4, dtype=torch.float64)
    torch.testing.assert_close(fw.UnitNorm(0).project(x), x / x.norm(dim=0))
    for each in (x, x.T):
        torch.testing.assert_close(
            fw.Orthogonal().project(each), torch.tensor(scipy.linalg.polar(each.cpu())[0])
        )


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("shape", [(16, 16), (40, 8), (8, 40)])
def test_products_project_what_is_a_step_from_orthogonal(shape, dtype):
    member = fw.Orthogonal().project(torch.randn(shape, dtype=dtype))
    stack = torch.stack(
        [
            member * grown + size * torch.randn_like(member)
            for grown, size in [(1, 0), (1, 1e-3), (1, 0.08), (9, 0.1)]
        ]
    )
    found = fw.Orthogonal().retract_stack(stack)
    assert all(map(fw.Orthogonal().contains, found))
    torch.testing.assert_close(found, fw.Orthogonal().project_stack(stack), atol=2e-5, rtol=0)


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("shape", [(5, 5), (96, 96), (40, 7), (1, 6)])
def test_a_step_of_any_length_ends_orthogonal(shape, dtype):
    ones, noise = torch.ones(shape, dtype=dtype), torch.randn(shape, dtype=dtype)
    stack = torch.stack([0 * ones, ones, 1e30 * ones, noise, noise * (noise[:, :1] > 0), noise.sign().tril()])
    assert all(map(fw.Orthogonal().contains, fw.Orthogonal().retract_stack(stack)))


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize(("dtype", "allowed"), [(torch.float32, 2e-5), (torch.float64, 1e-10)], ids=str)
@pytest.mark.parametrize("shape", [(96, 96), (40, 7), (1, 6)])
def test_products_clip_singular_values_as_the_svd_does(shape, dtype, allowed):
    ball, exact, noise = fw.SpectralBall(2, steps=5), fw.SpectralBall(2), torch.randn(shape, dtype=dtype)
    for x in (noise, exact.project(noise) + 1e-3 * noise.flip(1), torch.ones_like(noise)):
        assert ball.contains(found := ball.project(x))
        assert (found - exact.project(x)).norm() <= allowed * x.norm()
    assert all(torch.equal(ball.project(x), x) for x in (0 * noise, 1e-3 * noise))
    assert ball.contains(ball.project(1e30 * noise))


@pytest.mark.parametrize("box", [(-0.3, 0.5), (0.05, 0.6), (-math.inf, -0.02), (-0.1, math.inf)], ids=str)
@pytest.mark.parametrize("ball", [fw.L1Ball(2), fw.L2Ball(0.8), fw.PerSlice(fw.L2Ball(0.4))], ids=repr)
def test_a_ball_within_a_box_agrees_with_dykstras_method(ball, box):
    both, noise = ball & fw.Box(*box), torch.randn(4, 5, dtype=torch.float64) * (torch.rand(4, 5) > 0.2)
    for x in (0 * noise, 0.01 * noise, noise, 5 * noise):
        torch.testing.assert_close(both.project(x), (both & fw.L2Ball(99)).project(x), atol=1e-6, rtol=0)
    for x in (1e30 * noise, noise * (9 * noise).exp()):
        assert both.contains(both.project(x.float()))


@pytest.mark.parametrize("each", [*STRUCTURES, fw.Symmetric(), fw.Masked(torch.eye(4))], ids=repr)
def test_the_normal_part_is_what_a_projection_undoes(each):
    x, g = each.project(torch.randn(4, 4, dtype=torch.float64)), torch.randn(4, 4, dtype=torch.float64)
    tangent = (each.project(x + 1e-7 * g) - x) / 1e-7
    torch.testing.assert_close(each.normal_stack(x[None], g[None])[0], g - tangent, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("cone", "ball"),
    [
        (fw.Masked(TRIANGLE), fw.L1Ball(1)),
        (fw.Increasing(), fw.L2Ball(1)),
        (fw.NonNegative(), fw.PerSlice(fw.L2Ball(1))),
    ],
    ids=repr,
)
def test_a_cone_and_a_ball_agree_with_dykstras_method(cone, ball):
    x, both = 2 * torch.randn(3, 4, dtype=torch.float64), ball & cone
    general = both & fw.Box(-99, 99) & fw.L2Ball(99)
    assert (both.supports("lmo"), general.supports("lmo")) == (True, False)
    torch.testing.assert_close(both.project(x), general.project(x), atol=1e-7, rtol=0)
    torch.testing.assert_close(both.lmo(x), both.project(-1e6 * x), atol=1e-5, rtol=0)


def test_joined_sets_have_a_string_form_and_boxes_merge():
    text = "PerSlice(set=NonNegative() & L2Ball(radius=1.0) & Increasing())"
    assert repr(fw.parse_constraint(text)) == text
    assert (
        fw.parse_constraint("Box(0, math.inf)") == fw.parse_constraint("Box(0, inf)") == fw.Box(0, math.inf)
    )
    direction = torch.randn(9)
    assert torch.equal((fw.NonNegative() & fw.LinfBall(2)).lmo(direction), fw.Box(0, 2).lmo(direction))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.Box(math.inf, math.inf), "no number lies between"),
        (lambda: fw.Box(math.nan, 1), "must be a number, got nan"),
        (lambda: fw.Masked([0.5, 1]), "booleans, or 0 and 1, got 0.5"),
        (lambda: fw.UnitNorm("rows"), "got 'rows'"),
        (lambda: fw.NonNegative() & fw.Orthogonal(), r"Orthogonal\(\) is not"),
        (lambda: fw.NonNegative() & 3, "built from sets, got 3"),
        (lambda: fw.Symmetric() & fw.NMSupportBall(1), r"needs project\(\), which NMSupportBall"),
        (lambda: fw.NonNegative() & Ellipsoid(), r"needs contains\(\)"),
        (lambda: fw.parse_constraint("NonNegative() | L2Ball(1)"), "cannot read"),
        (lambda: (fw.Box(0, 1) & fw.Box(2, 3)).check_shape((3,)), "is empty"),
        (lambda: (fw.Simplex() & fw.Box(0, 0.1)).check_shape((9,)), r"is empty for shape \(9,\)"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_sets_tensor_is_copied_to_a_device_once(monkeypatch):
    masked, x = fw.Masked(TRIANGLE.cpu()), torch.empty(1, 3, 4, device="meta")
    masked.project_stack(x)
    monkeypatch.setattr(torch.Tensor, "to", None)
    assert masked.project_stack(x).is_meta
