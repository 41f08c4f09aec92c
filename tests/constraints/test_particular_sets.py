import math
import re

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_fw as fw
from tests.sets import CASES, CheckedEllipsoid, Ellipsoid
from torch_fw.constraints.numerics import top_indices

pytestmark = pytest.mark.usefixtures("device")


def test_the_l1_oracle_breaks_a_tie():
    d = torch.tensor([1.0, -3, 3])
    s = fw.L1Ball(2).lmo(d)
    assert (int(s.count_nonzero()), float(s @ d)) == (1, -6)


@pytest.mark.parametrize("k", [1, 7, 50, 99])
def test_the_k_sparse_oracle_agrees_with_linprog(k):
    d = torch.randn(50, dtype=torch.float64)
    costs = torch.cat([d, -d]).tolist()  # x = u − v
    least = linprog(costs, np.ones((1, 100)), [min(k, 50) * 0.5], bounds=(0, 0.5)).fun
    assert float(d @ fw.KSparsePolytope(0.5, k).lmo(d)) == pytest.approx(least)


@pytest.mark.parametrize("p", [1, 1.001, 2, 3, 1000])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_lp_oracles_attain_the_dual_norm(p, scale):
    d, ball = torch.randn(200), fw.LpBall(2, p)
    s, top = ball.lmo(d * scale), d.abs().max().double()
    dual = top * torch.linalg.vector_norm(d.double() / top, p / (p - 1) if p > 1 else math.inf)
    assert float(s @ d) == pytest.approx(-2 * float(dual), rel=1e-4)
    assert ball.contains(s)


@pytest.mark.parametrize(("size", "k"), [(20_000, 1), (100_003, 5), (100, 100)])
def test_the_blocked_top_k_matches_topk(size, k):
    values = torch.randn(3, size)
    values[0, -1] = 10  # in the rest that fills no block
    assert torch.equal(top_indices(values, k).sort().values, values.topk(k).indices.sort().values)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if () in case.shapes])
def test_a_tensor_with_no_elements_works(name):
    constraint, empty = CASES[name].set, torch.zeros(0, 3)
    assert constraint.lmo(empty).shape == constraint.repair(empty).shape == (0, 3)
    assert constraint.contains(empty)
    assert name == "positive_ball" or constraint.diameter((0, 3)) == 0  # that one has no diameter


LARGE = ["l1", "l2", "l1.5", "simplex", "k_share", "k_support", "group", "nuclear", "spectral", "spectral_k"]


@pytest.mark.parametrize("name", [*LARGE, "spectrahedron", "birkhoff", "shifted"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_the_tolerance_suits_a_large_tensor(name, dtype):
    constraint, x = CASES[name].set, torch.randn(300, 300).to(dtype)
    assert constraint.contains(constraint.lmo(x))
    assert constraint.contains(constraint.repair(x))
    if name != "shifted":
        assert not constraint.contains(constraint.lmo(x) * (1.001 if dtype == torch.float32 else 1.25))


@pytest.mark.parametrize("kind", ["gaussian", "rank_one", "zero", "flat", "decaying"])
@pytest.mark.parametrize("shape", [(300, 400), (500, 260), (1, 50)])
def test_iterative_oracles_agree_with_a_full_svd(kind, shape):
    u, sigma, vh = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    index = torch.arange(len(sigma))
    spectra = {"gaussian": sigma, "rank_one": index == 0, "zero": 0, "flat": 1, "decaying": 0.9**index}
    d = (u * spectra[kind]) @ vh
    sigma = torch.linalg.svdvals(d.cpu().double())  # CUDA's default is less exact than our oracles
    for constraint, best, tol in [
        (fw.NuclearBall(1), sigma[0], 0.01),
        (fw.NuclearBall(1, tol=0), sigma[0], 1e-5),
        (fw.SpectralKSupportBall(1, 2), sigma[:2].norm(), 0.01),
        (fw.SpectralKSupportBall(1, 10**6), sigma.norm(), 1e-5),
        (fw.SpectralBall(1), sigma.sum(), 1e-4),
        (fw.SpectralBall(1, tol=0.001), sigma.sum(), 0.01),
        (fw.SchattenBall(1, 3), sigma.norm(1.5), 1e-4),
    ]:
        s = constraint.lmo(d)
        assert constraint.contains(s)
        assert -(d * s).sum() >= best * (1 - tol), constraint


def test_the_spectrahedron_oracle_finds_the_least_eigenvalue():
    d = torch.randn(300, 300)
    s, least = fw.Spectrahedron(2).lmo(d), torch.linalg.eigvalsh((d + d.T) / 2)[0]
    assert float((s * d).sum()) == pytest.approx(2 * float(least), rel=0.01)


@pytest.mark.parametrize("tol", [0.9, 0.3, 0.05, 1e-3])
def test_newton_schulz_never_overshoots(tol):
    for d in (torch.randn(64, 100), torch.ones(30, 20), torch.diag(torch.logspace(-6, 0, 200))):
        for matrix in (d, d @ torch.randn(d.shape[1], 900)):  # a wide one takes the short cut
            assert torch.linalg.svdvals(fw.SpectralBall(1, tol=tol).lmo(matrix).double())[0] <= 1 + 1e-5


def test_the_short_cut_for_wide_matrices_matches_the_plain_iteration():
    d, ball = torch.randn(20, 30, dtype=torch.float64), fw.SpectralBall(1, tol=0.05)
    torch.testing.assert_close(ball.lmo(torch.nn.functional.pad(d, (0, 30)))[:, :30], ball.lmo(d))


@pytest.mark.parametrize("constraint", [fw.NuclearBall(1, tol=0.5), fw.PerSlice(fw.NuclearBall(1, tol=0.5))])
def test_an_inexact_oracle_owns_up_to_its_error(constraint):
    d = torch.randn(1, 200, 200, dtype=torch.float64)
    d = d if isinstance(constraint, fw.PerSlice) else d[0]
    s = constraint.lmo(d)
    error = float((d * s).sum() + torch.linalg.svdvals(d).max())
    assert constraint.lmo_error(d, s) == pytest.approx(error)
    assert 0 <= constraint.lmo_error(d, constraint.sharpened().lmo(d)) < error


def test_a_users_set_needs_only_an_oracle():
    assert [Ellipsoid().supports(member) for member in ("contains", "repair", "diameter")] == [False] * 3
    repaired = CheckedEllipsoid().repair(torch.tensor([3.0, 0]))
    torch.testing.assert_close(repaired, torch.tensor([1.0, 0]), atol=1e-4, rtol=0)
    d = torch.randn(4, 3)
    torch.testing.assert_close(
        fw.PerSlice(Ellipsoid()).lmo(d), torch.stack([Ellipsoid().lmo(row) for row in d])
    )


def test_a_set_keeps_its_own_copy_of_a_tensor():
    upper = torch.ones(2)
    box = fw.Box(0, upper)
    upper.zero_()
    assert box.contains(torch.ones(2))


def test_the_string_form_is_as_designed():
    assert repr(fw.LinfBall(10)) == "LinfBall(radius=10.0)"
    assert fw.parse_constraint(" PerSlice(KSupportBall(1e-1, k=.5), dim=-1)") == fw.PerSlice(
        fw.KSupportBall(0.1, 0.5), -1
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("LinfBall(-1)", "radius must be a positive finite number, got -1"),
        ("L2Ball(nan)", "got nan"),
        ("L1Ball('1')", "got '1'"),
        ("LpBall(1, 0.5)", "p must be at least 1, got 0.5"),
        ("KSupportBall(1, 0)", "k must be"),
        ("KSupportBall(1, 2.5)", "got 2.5"),
        ("Box(1, 0)", "lower=1.0, upper=0.0"),
        ("Box(0, nan)", "upper must be a number, got nan"),
        ("NuclearBall(1, tol=1)", "tol must be in [0, 1), got 1"),
        ("LinfBal(1)", "unknown set 'LinfBal': did you mean LinfBall?"),
        ("LinfBall", "write it like"),
        ("LinfBall(1", "write it like"),
        ("LinfBall(size=1)", "LinfBall(size=1)"),
        ("LinfBall(2**3)", "must be literals"),
        ("LinfBall(print(1))", "unknown set 'print'"),
        ("PerSlice(3)", "built from sets, got 3"),
        ("Product([Simplex()], [2, 3])", "for each of 1 sets"),
        ("FlowPolytope([(0, 1)], 0, 2)", "no path leads from source=0 to sink=2"),
        ("Polytope([[1, 2]], [1, 2])", "shapes (1, 2) and (2,)"),
        ("ConvexHull([[1, nan]])", "finite, got nan"),
    ],
)
def test_a_bad_set_is_refused_with_its_value(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fw.parse_constraint(text)


@pytest.mark.parametrize(("limit", "cause"), [(1, "unbounded"), (-1, "empty")])
def test_a_polytope_that_is_not_one_says_so(limit, cause):
    with pytest.raises(ValueError, match=cause):
        fw.Polytope([[1, 0]], [limit], bounds=(0, None)).lmo(torch.tensor([1.0, -1]))
