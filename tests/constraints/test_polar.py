"""`SpectralBall(steps=k)` answers from a few products, and never leaves the ball."""

import math

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import torch_fw as fw
from torch_fw.constraints import _polar

pytestmark = pytest.mark.usefixtures("device")
SHAPES = [(1, 1), (1, 40), (40, 1), (2, 3), (24, 24), (24, 30), (16, 100), (100, 16), (8, 3, 3, 3)]


@pytest.fixture(params=[False, True], ids=["float32", "bfloat16"])
def low(request, monkeypatch):
    """Choose the working precision, whatever the device is quick at."""
    monkeypatch.setattr(_polar, "bfloat16_is_quick", lambda device: request.param)
    monkeypatch.setattr(_polar, "_BFLOAT16_SIDE", 1)
    return request.param


def with_spectrum(shape, sigma):
    u, v = (torch.linalg.qr(torch.randn(size, len(sigma), dtype=torch.float64))[0] for size in shape)
    return (u * sigma) @ v.T, u, v


def hard_directions(shape):
    flat = shape[0], math.prod(shape[1:])
    yield from (torch.randn(shape), torch.ones(shape), torch.zeros(shape), torch.eye(*flat).view(shape))
    yield torch.randn(shape).sign()
    yield torch.randn(shape) * torch.randn(shape).mul(5).exp()
    for least in (-1, -3, -7):
        yield with_spectrum(flat, torch.logspace(0, least, min(flat)))[0].float().reshape(shape)
    for noise in torch.logspace(-5, -1, 9):  # these put small singular values where the polynomials peak
        yield torch.ones(shape) + noise * torch.randn(shape)
        yield (torch.randn(flat[0], 1) * torch.randn(flat[1]) + noise * torch.eye(*flat)).view(shape)


def top(stack):
    return float(torch.linalg.svdvals(stack.double().flatten(2)).max())


@pytest.mark.parametrize("steps", [1, 2, 4, 5, 6, 12])
def test_the_answer_is_a_member(steps, low):
    for shape in SHAPES:
        answers = fw.SpectralBall(3, steps=steps).lmo_stack(torch.stack(list(hard_directions(shape))))
        assert top(answers) <= 3 * (1 + 1e-5), shape


@pytest.mark.parametrize("shape", [(390, 390), (600, 390)])
def test_large_answers_are_members(shape, low):
    directions = torch.stack(list(hard_directions(shape))[1::8])
    assert top(fw.SpectralBall(1, steps=5).lmo_stack(directions)) <= 1 + 1e-5


@pytest.mark.parametrize("shape", [(32, 32), (32, 128), (128, 32), (390, 390), (390, 600)])
def test_five_steps_lift_a_wide_range_of_singular_values(shape, low):
    direction, u, v = with_spectrum(shape, torch.logspace(0, -1.6, min(shape)))
    core = u.T @ -fw.SpectralBall(1, steps=5).lmo(direction.float()).double() @ v
    assert core.diagonal().min() > 0.5
    assert (core - core.diagonal().diag()).abs().max() < (0.15 if low else 1e-3)


@pytest.mark.parametrize("shape", [(20, 20), (20, 70), (70, 20), (390, 600)])
def test_many_steps_reach_the_exact_answer_in_float64(shape, low):
    direction, u, v = with_spectrum(shape, torch.logspace(0, -2, min(shape)))
    torch.testing.assert_close(fw.SpectralBall(2, steps=14).lmo(direction), -2 * u @ v.T)


def test_bfloat16_is_used_only_where_it_is_quick(low):
    answer = fw.SpectralBall(1, steps=5).lmo(torch.randn(16, 40))
    assert answer.dtype == torch.float32
    assert torch.equal(answer, answer.bfloat16().float()) == low


@pytest.mark.parametrize(
    ("shape", "low"), [((127, 127), False), ((512, 128), True), ((128, 513), False), ((256, 1100), True)]
)
def test_a_cpu_uses_it_for_large_matrices_and_sooner_near_square(shape, low, monkeypatch):
    monkeypatch.setattr(_polar, "bfloat16_is_quick", lambda device: True)
    ball, direction = fw.SpectralBall(1, steps=5), torch.randn(1, *shape, device="cpu")
    answers = ball.lmo_stack(direction), ball.balanced_lmo_stack(direction)
    assert [torch.equal(each, each.bfloat16().float()) for each in answers] == [low, low]
    assert max(map(top, answers)) <= 1


@pytest.mark.parametrize("scale", [2.0**-120, 2.0**120])
def test_the_scale_of_the_direction_does_not_matter(scale, low):
    ball, direction = fw.SpectralBall(1, steps=5), torch.randn(12, 30).sign() + torch.rand(12, 30) / 2
    torch.testing.assert_close(ball.lmo(direction * scale), ball.lmo(direction))


def test_each_matrix_of_a_stack_is_answered_on_its_own():
    ball, stack = fw.SpectralBall(1, steps=5), torch.randn(40, 64, 96, dtype=torch.float64)
    stack[1], stack[2, 0, 0], stack[3, 0, 0] = 0, math.nan, math.inf
    before, answers = stack.clone(), ball.lmo_stack(stack)
    torch.testing.assert_close(stack, before, equal_nan=True, rtol=0, atol=0)
    torch.testing.assert_close(answers[4:], torch.stack([ball.lmo(each) for each in stack[4:]]))
    assert not answers[1].any()
    assert ball.lmo(stack[2]).isnan().all()


def test_nothing_is_read_back(low):
    for shape in SHAPES:
        answer = fw.SpectralBall(1, steps=7).lmo(torch.empty(shape, device="meta"))
        assert (answer.shape, answer.dtype, answer.is_meta) == (shape, torch.float32, True)


def test_a_wide_matrix_takes_half_the_arithmetic():
    with FlopCounterMode(display=False) as counter:
        fw.SpectralBall(1, steps=5).lmo(torch.empty(64, 256, device="meta"))
    assert 0 < counter.get_total_flops() <= 5 * 2 * (2 * 64 * 64 * 256) / 2


def test_a_solver_learns_the_error_and_can_sharpen_it_away():
    ball, direction = fw.SpectralBall(2, steps=3), torch.randn(10, 14, dtype=torch.float64)
    answer = ball.lmo(direction)
    excess = float((direction * answer).sum() + 2 * torch.linalg.matrix_norm(direction, "nuc"))
    assert ball.lmo_error(direction, answer) == pytest.approx(excess)
    assert excess > 0.1
    assert ball.sharpened() == fw.SpectralBall(2)


def test_steps_survive_the_string_form_and_scaling():
    assert fw.parse_constraint(repr(fw.SpectralBall(1, steps=4).scaled(2))) == fw.SpectralBall(2, steps=4)
    assert repr(fw.SpectralBall(1)) == "SpectralBall(radius=1.0)"


@pytest.mark.parametrize("options", [{"steps": 0}, {"steps": 2.5}, {"steps": True}, {"steps": 5, "tol": 0.1}])
def test_bad_steps_are_refused(options):
    with pytest.raises(ValueError, match="steps"):
        fw.SpectralBall(1, **options)
