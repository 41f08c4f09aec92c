"""The papers' bounds, along real runs."""

import numpy as np
import pytest
import torch

import torch_fw as fw

N = 20
ROOT = torch.randn(N, N, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
CONVEX = ROOT @ ROOT.T / N + 0.2 * torch.eye(N)
INDEFINITE = (ROOT + ROOT.T) / 4
SIMPLEX, CORNER = fw.Simplex(), torch.eye(N, dtype=torch.float64)[0]


def top(matrix):
    return float(torch.linalg.matrix_norm(matrix, 2))


def with_minimum_on_a_face():
    """Return a strongly convex function whose least value on the simplex, 0, lies inside a face."""
    x = torch.tensor([0.0] * (N - 4) + [0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    return lambda y: (y - x) @ CONVEX @ (y - x) / 2 + 0.3 * y[: N - 4].sum()


@pytest.mark.parametrize("step", ["diminishing", "exact", fw.ShortStep(top(CONVEX))])
def test_vanilla_keeps_2ld2_over_k_plus_2(step):
    history = fw.minimize(
        with_minimum_on_a_face(), CORNER, SIMPLEX, method="vanilla", step=step, max_iter=200
    ).history
    k = np.arange(1, 201)
    assert np.all(history["fun"][1:] <= 2 * top(CONVEX) * 2 / (k + 2))
    assert np.all(history["gap"] >= history["fun"])


def test_the_non_convex_gap_falls_as_one_over_root_k():
    step, ball = fw.ShortStep(top(INDEFINITE)), fw.LinfBall(1)
    history = fw.minimize(
        fw.Quadratic(INDEFINITE), CORNER, ball, method="vanilla", step=step, max_iter=500
    ).history
    constant = max(
        2 * (history["fun"][0] - history["fun"][-1]), top(INDEFINITE) * 4 * N
    )  # Lacoste-Julien, 2016
    assert np.all(
        np.minimum.accumulate(history["gap"]) <= constant / np.sqrt(np.arange(1, len(history["gap"]) + 1))
    )
    assert history["gap"][-1] < history["gap"][0] / 10


def test_a_strongly_convex_set_gives_one_over_k_squared():
    x = torch.ones(N, dtype=torch.float64) / N**0.5  # on the sphere with no gradient: the hardest case
    fun = fw.Quadratic(CONVEX, -CONVEX @ x, float(x @ CONVEX @ x) / 2)
    errors = fw.minimize(fun, CORNER, fw.L2Ball(1), method="vanilla", tol=0, max_iter=2000).history["fun"]
    big, small = top(CONVEX), float(torch.linalg.eigvalsh(CONVEX)[0])
    k = np.arange(len(errors))
    assert np.all(errors <= max(18 * big, 48**2 * big**2 / small) / (k + 1) ** 2)  # Garber and Hazan, 2015
    assert errors[2000] <= errors[200] / 50


@pytest.mark.parametrize("method", ["away", "pairwise", "blended_pairwise", None])
def test_active_sets_converge_linearly_where_vanilla_zig_zags(method):
    centre = torch.full_like(CORNER, 1 / N)
    zig_zag = fw.minimize(with_minimum_on_a_face(), centre, SIMPLEX, method="vanilla", max_iter=300)
    assert zig_zag.fun > 1e-4
    errors = fw.minimize(with_minimum_on_a_face(), centre, SIMPLEX, method=method, tol=1e-11).history["fun"]
    assert np.all(errors <= 2 * errors[0] * 0.9 ** np.arange(len(errors)) + 1e-14)


def test_sliding_needs_fewer_gradients_than_vanilla():
    centre = torch.full_like(CORNER, 1 / N)
    vanilla, sliding = (
        fw.minimize(with_minimum_on_a_face(), centre, SIMPLEX, method=method, tol=1e-3)
        for method in ("vanilla", "sliding")
    )
    assert vanilla.success
    assert sliding.success
    assert sliding.njev < vanilla.njev / 5


@pytest.mark.parametrize("decompose", [fw.sliding_decomposition, fw.proximal_decomposition])
def test_theorem_1_of_maskan_et_al(decompose):
    epsilon, points = 1e-3, []
    f, g = decompose(lambda x: x @ INDEFINITE @ x / 2, 1.2 * top(INDEFINITE))
    centre = torch.full_like(CORNER, 1 / N)
    result = fw.minimize_dc(f, g, centre, SIMPLEX, inner_tol=epsilon, max_iter=8, callback=points.append)
    gaps = np.array([fw.dc_gap(f, g, point.x, SIMPLEX, tol=1e-4) for point in points])
    bound = (points[0].fun - result.fun) / np.arange(1, len(gaps)) + epsilon / 2
    assert len(gaps) > 5
    assert np.all(np.minimum.accumulate(gaps)[:-1] <= bound)
    assert np.all(gaps <= result.history["gap"] + 1e-4)


def test_the_sliding_decomposition_takes_one_gradient_for_many_oracle_calls():
    f, g = fw.sliding_decomposition(with_minimum_on_a_face(), top(CONVEX))
    result = fw.minimize_dc(f, g, torch.full_like(CORNER, 1 / N), SIMPLEX, inner="vanilla", tol=2e-3)
    assert result.success
    assert result.nsubgradients == result.nit + 2 < result.nlmo / 3


@pytest.mark.parametrize("first", [0.01, 0.3, 10.0])
def test_the_bounds_of_diaz_millan_et_al(first):
    # ½‖x‖² − ‖x‖₁ is weak-star-convex, with L = 1 and minimum −n/2.
    x0, ball = torch.linspace(-1.9, 1.7, 6, dtype=torch.float64), fw.LinfBall(2)
    f, g = lambda x: x.square().sum() / 2, lambda x: x.abs().sum()
    history = fw.minimize_dc(f, g, x0, ball, method="adaptive", lipschitz=first, max_iter=300).history
    assert np.all((first <= history["lipschitz"]) & (history["lipschitz"] <= 1 + first))
    k = np.arange(1, len(history["fun"]))
    assert np.all(history["fun"][1:] + 3 <= 4 * (1 + first) * ball.diameter((6,)) ** 2 / k)
