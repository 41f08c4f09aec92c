import math

import numpy as np
import pytest
import torch

import torch_fw as fw

X0, BALL = torch.tensor([0.3, -0.2, 1.7, -0.6], dtype=torch.float64), fw.LinfBall(2)
INNER = ["vanilla", "away", "pairwise", "blended_pairwise", "fully_corrective", "sliding"]
METHODS = ["dcfw", "adaptive", "finite_difference"]


def half_square(x):
    return (x**2).sum() / 2


def l1(x):
    return abs(x).sum()


@pytest.mark.parametrize(
    "options", [*({"method": m} for m in METHODS), *({"inner": m} for m in INNER)], ids=str
)
@pytest.mark.parametrize("f", [half_square, fw.Quadratic(1.0)])
def test_the_minimisers_are_the_sign_vectors(options, f):
    result = fw.minimize_dc(f, l1, X0, BALL, tol=1e-4, **options)
    assert result.success
    torch.testing.assert_close(result.x.abs(), torch.ones_like(X0), atol=1e-4, rtol=0)
    gradient = result.x - result.x.sign()
    assert result.gap == pytest.approx(float(gradient @ result.x + 2 * gradient.abs().sum()), abs=1e-8)
    assert result.fun == pytest.approx(float(half_square(result.x) - l1(result.x)))


def test_block_coordinate_as_the_inner_solver():
    product = fw.Product([BALL, BALL], [2, 2])
    assert fw.minimize_dc(half_square, l1, X0, product, inner="block_coordinate").fun == pytest.approx(-2)


def test_finite_differences_never_ask_for_the_gradient_of_f():
    def values_only(x):
        assert isinstance(x, np.ndarray)
        return half_square(x)

    result = fw.minimize_dc(values_only, l1, X0.numpy(), BALL, method="finite_difference", jac_g=np.sign)
    assert (result.status, result.njev) == ("converged", 0)
    np.testing.assert_allclose(result.x, np.sign(X0.numpy()), atol=1e-6)


def test_finite_differences_end_when_rounding_takes_over():
    result = fw.minimize_dc(half_square, l1, X0, BALL, method="finite_difference", tol=0, max_iter=500)
    assert result.gap < 1e-5


@pytest.mark.parametrize("method", ["dcfw", "adaptive"])
def test_the_start_is_evaluated_once(method):
    x0 = torch.tensor([0.5, -0.2], dtype=torch.float64)
    result = fw.minimize_dc(torch.linalg.norm, torch.sum, x0, fw.LinfBall(1), method=method, max_iter=0)
    assert (result.nfev, result.njev, result.nsubgradients) == (1, 1, 1)


def test_a_fixed_tolerance_ends_at_half_of_it():
    result = fw.minimize_dc(half_square, l1, X0, BALL, inner_tol=0.1)
    assert (result.status, result.success) == ("stalled", False)
    assert 1e-6 < result.gap <= 0.05


@pytest.mark.parametrize("method", METHODS)
def test_a_non_finite_value_never_succeeds(method):
    result = fw.minimize_dc(
        half_square, lambda x: l1(x) * (1 if x[0] < 0.5 else math.nan), X0, BALL, method=method, max_iter=200
    )
    assert not result.success
    assert result.fun == pytest.approx(float(half_square(result.x) - l1(result.x)))
    assert result.x[0] < 0.5


def test_the_three_gaps_match_their_closed_forms():
    target = torch.tensor([5.0, 0, -1, 9], dtype=torch.float64)

    def fun(x):
        return half_square(x - target)

    projected, proximal = (X0 - (X0 - target) / 2).clamp(-2, 2), ((target + 2 * X0) / 3).clamp(-2, 2)
    pgm, ppm = fw.projected_gradient_gap(fun, X0, BALL, 2), fw.proximal_point_gap(fun, X0, BALL, 2)
    assert pgm == pytest.approx(float(2 * half_square(X0 - projected)))
    assert ppm == pytest.approx(float(2 * half_square(X0 - proximal)))
    sliding = fw.dc_gap(*fw.sliding_decomposition(fun, 2), X0, BALL)
    assert sliding == pytest.approx(float((X0 - target) @ (X0 - projected)) - pgm)
    assert fw.dc_gap(*fw.proximal_decomposition(fun, 2), X0, BALL) == pytest.approx(
        float(fun(X0) - fun(proximal)) - ppm
    )


@pytest.mark.parametrize(
    "options", [{"method": "dca"}, {"inner_tol": "fixed"}, {"lipschitz": -1}, {"inner": "x"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=repr(next(iter(options.values())))):
        fw.minimize_dc(half_square, l1, X0, BALL, **options)
