"""`project_from` against `project` in double precision, which the laws hold against CVXPY."""

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

import torch_fw as fw
from benchmarks import set_speed
from tests.optim.helpers import Watch, assert_identical, run, through_a_file
from tests.sets import CASES, PROJECTED
from torch_fw.constraints import _multipliers

SHAPE = (260, 270)  # from this size on, a search stays in float32
SEARCHED = [
    *("L1Ball(30)", "Simplex(30)", "Simplex(30, equality=False)", "KSparsePolytope(0.01, 0.1)"),
    *("KSupportBall(1, 0.1)", "KSupportBall(1, 7)", "LpBall(5, 1.5)", "LpBall(0.2, 4)", "LpBall(30, 1.001)"),
    *("LpBall(0.02, 1000)", "LinfBall(0.01) & L2Ball(2)", "Box(-0.01, 0.02) & L1Ball(99)"),
    *("Sum(3) & LinfBall(0.01)", "PerSlice(L1Ball(0.1))", "Shifted(L1Ball(30), 0.01)"),
    *("NonNegative() & LpBall(0.2, 4)", "GroupKSupportBall(1, 9)", "SpectralBall(0.5)", "NuclearBall(99)"),
]


def a_step_away(constraint, shape, length=0.03):
    """Return a member, and a point near it that is mostly farther out."""
    far = 0.03 * torch.randn(shape)
    start = constraint.project(far)
    return start, start + length * (far - start) + length * start.square().mean().sqrt() * torch.randn(shape)


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("text", [*SEARCHED, "Birkhoff()"])
def test_it_finds_the_nearest_member(text):
    constraint = fw.parse_constraint(text)
    start, z = a_step_away(constraint, (260, 260) if text == "Birkhoff()" else SHAPE)
    given = start.clone(), z.clone()
    with torch.device("meta"):  # it makes no tensor on the default device
        found = constraint.project_from(z, start)
    assert constraint.contains(found)
    assert (found - constraint.project(z.double())).norm() < 2e-3 * (z - start).norm()
    assert_identical((start, z), given)


@pytest.mark.parametrize(
    "name", [name for name, case in (CASES | PROJECTED).items() if case.set.supports("project")]
)
def test_so_it_does_in_every_set_at_a_small_size(name):
    constraint, shapes, *_ = (CASES | PROJECTED)[name]
    for shape in shapes:
        start = constraint.project(torch.randn(shape).double())
        z = start + 0.1 * torch.randn(shape)
        torch.testing.assert_close(
            constraint.project_from(z, start), constraint.project(z), atol=1e-7, rtol=0
        )


@pytest.mark.parametrize("text", SEARCHED[:4])
def test_and_in_a_metric(text, monkeypatch):
    constraint, h = fw.parse_constraint(text), (2 * torch.randn(SHAPE)).exp()
    start, z = a_step_away(constraint, SHAPE)
    found = constraint.project_from(z, start, h)
    monkeypatch.setattr(_multipliers, "_FEW", torch.inf)
    assert (found - constraint.project_in_metric(z.double(), h.double())).norm() < 2e-3 * (z - start).norm()


@pytest.mark.parametrize("text", [*SEARCHED, "NuclearBall(1)", "Birkhoff()"])
def test_from_any_distance_the_answer_is_a_member(text):
    constraint, shape = fw.parse_constraint(text), (260, 260) if text == "Birkhoff()" else SHAPE
    start, _ = a_step_away(constraint, shape)
    for scale in (0, 1e-30, 1e3, 1e30):
        assert constraint.contains(constraint.project_from(start + scale * torch.randn(shape), start)), scale
    assert constraint.project_from(start.index_fill(0, torch.tensor(3), torch.nan), start).isnan().all()


@pytest.mark.parametrize("p", [1.001, 1.5, 4, 1000])
@pytest.mark.parametrize("scale", [0.1, 3, 1e6])
def test_no_vertex_of_an_lp_ball_is_nearer_than_the_projection(p, scale):
    ball, z = fw.LpBall(1, p), scale * torch.randn(50, dtype=torch.float64)
    assert ball.contains(y := ball.project(z))
    assert (z - y) @ (ball.lmo(y - z) - y) <= 1e-7 * (z - y).norm()


@pytest.mark.parametrize("shape", [(200, 300), (300, 200)])
@pytest.mark.parametrize("ball", [fw.NuclearBall(1), fw.SpectralKSupportBall(0.5, 2)], ids=repr)
def test_a_low_rank_grows_to_the_optimums_without_a_whole_decomposition(ball, shape, monkeypatch):
    u, _, vh = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    target = (u * (0.1 + torch.linspace(0.1, -0.4, 200)).clamp(min=0.05)) @ vh
    x, best, sides, eigh = ball.lmo(torch.randn(shape)), ball.project(target), [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: sides.append(a.shape[-1]) or eigh(a))
    for _ in range(40):
        x = ball.project_from(x.lerp(target, 0.5), x)
    assert max(sides) < 100
    assert torch.linalg.matrix_rank(best, atol=1e-5) > 12
    assert (x - best).norm() < 0.01 * best.norm()


@pytest.mark.parametrize("text", ["NuclearBall(2)", "KSupportBall(1, 0.1)", "Birkhoff()"])
@pytest.mark.parametrize("kind", [fw.DCFW, fw.AdamFW])
def test_all_that_it_remembers_is_in_the_weights_or_the_state(kind, text):
    constraint = fw.parse_constraint(text)
    x = torch.nn.Parameter(constraint.project(torch.randn(150, 150)))
    run(optimizer := kind([x], 1e-3, constraint=constraint), 2)
    resumed = kind([torch.nn.Parameter(x.detach().clone())], constraint=None)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_identical(run(resumed, 2, 2), run(optimizer, 2, 2))


def test_a_subclass_is_asked_for_what_it_overrides():
    class Halved(fw.L1Ball):
        def project(self, x):
            return fw.L1Ball(self.radius / 2).project(x)

    class Lazy(fw.L1Ball):
        def project_from(self, x, start, h=None):
            return start

    for foreach in (False, True):
        for each, size in ((Halved(2), 1), (Lazy(2), 0)):
            (x,) = run(fw.DCFW([torch.nn.Parameter(torch.zeros(9))], 9, constraint=each, foreach=foreach), 1)
            assert float(x.abs().sum()) == pytest.approx(size)


@pytest.mark.parametrize(
    "other", [fw.Simplex(), fw.Simplex(equality=False), fw.Sum(1) & fw.Box(-0.1, 0.4)], ids=repr
)
def test_linear_rules_join_a_polytope(other):
    cp, sectors = pytest.importorskip("cvxpy"), torch.eye(2).repeat(1, 4).double()
    both, z, y = other & fw.Polytope(sectors, [0.3, 0.8]), torch.randn(8).double(), cp.Variable(8)
    rules = [y >= 0] if isinstance(other, fw.Simplex) else [y >= -0.1, y <= 0.4]
    rules += [cp.sum(y) == 1 if getattr(other, "equality", True) else cp.sum(y) <= 1]
    cp.Problem(
        cp.Minimize(cp.sum_squares(y - z.numpy())), [*rules, sectors.numpy() @ y <= [0.3, 0.8]]
    ).solve()
    torch.testing.assert_close(both.project(z), torch.tensor(y.value), atol=1e-5, rtol=0)
    assert [type(part) for part in both._parts] == [fw.Polytope]


@pytest.mark.parametrize("optimizer", set_speed.OPTIMIZERS)
@pytest.mark.parametrize("name", set_speed.PROBLEMS)
def test_a_noisy_run_ends_within_half_a_percent_of_the_way(name, optimizer):
    problem = set_speed.PROBLEMS[name]((25, 40))
    assert set_speed.train(problem, problem.set.project(problem.target), optimizer, 200)[0] < 0.005


@pytest.mark.parametrize("optimizer", ["DCFW", "AdamFW", "constrain"])
@pytest.mark.parametrize("text", SEARCHED[:8] + SEARCHED[10:12])
def test_a_step_on_vectors_needs_at_most_ten_copies(text, optimizer, monkeypatch):
    monkeypatch.setenv("TORCH_FW_FUSED", "triton")  # a GPU's ways
    constraint, most = fw.parse_constraint(text), 0
    x = torch.nn.Parameter(a_step_away(constraint, SHAPE)[0])
    run(optimizer := set_speed.OPTIMIZERS[optimizer](x, constraint, 0.01), 2)

    class Alive(Watch):
        def __torch_dispatch__(self, *args, **kwargs):
            nonlocal most
            result = super().__torch_dispatch__(*args, **kwargs)
            storages.extend(StorageWeakRef(each.untyped_storage()) for each in self.allocated)
            sizes.extend(each.untyped_storage().nbytes() for each in self.allocated)
            self.allocated.clear()
            most = max(
                most, sum(size for each, size in zip(storages, sizes, strict=True) if not each.expired())
            )
            return result

    storages, sizes = [], []
    with Alive():
        optimizer.step()
    assert 2 <= most / x.nbytes < 10.5


@pytest.mark.parametrize(
    "text", ["KSupportBall(1, 2)", "SpectralBall(1)", "L2Ball(1)", "PerSlice(LpBall(1, 3))"]
)
def test_a_metric_that_the_set_cannot_take_is_refused(text):
    with pytest.raises(NotImplementedError, match="project_in_metric"):
        fw.parse_constraint(text).project_from(torch.ones(3, 3), torch.zeros(3, 3), torch.rand(3, 3))


@pytest.mark.parametrize("svd", [False, True])
@pytest.mark.parametrize("name", set_speed.PROBLEMS)
def test_the_benchmarks_rivals_project_too(name, svd):
    constraint, target, _ = set_speed.PROBLEMS[name]((25, 40))
    set_speed.by_hand.project(found := target.clone(), constraint, svd)
    torch.testing.assert_close(found, constraint.project(target), atol=1e-5, rtol=0)


@pytest.mark.parametrize("routine", ["svd", "eigh"])
def test_a_decomposition_that_fails_in_float32_is_repeated_in_float64(routine, monkeypatch):
    ball, plain = fw.SpectralBall(0.5), getattr(torch.linalg, routine)
    start, z = a_step_away(ball, SHAPE)
    expected = ball.project(z)

    def failing(a, **options):
        if a.dtype == torch.float32:
            raise torch.linalg.LinAlgError("The algorithm failed to converge")
        return plain(a, **options)

    monkeypatch.setattr(torch.linalg, routine, failing)
    for found in (ball.project(z), ball.project_from(z, start)):
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
