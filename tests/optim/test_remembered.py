"""Steps on matrix balls that remember a basis or a multiplier, against projections by a whole SVD."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, run, through_a_file

NAMES = ["DCFW", "AdamFW", "AdagradFW", "AdamW", "SGD"]
every_way = pytest.mark.parametrize("name", NAMES)
#: Ranks at which the basis is thin, and whole.
thin_and_whole = pytest.mark.parametrize("rank", [12, 64])


def member(ball, shape, rank=64, dtype=torch.float32):
    """Return a parameter on the boundary."""
    x = (torch.randn(shape[0], rank) @ torch.randn(rank, torch.Size(shape[1:]).numel())).view(shape).double()
    return torch.nn.Parameter((x / ball.usage(x)).to(dtype))


def build(name, x, ball, lr=1e-3, **options):
    if hasattr(fw, name):
        return getattr(fw, name)([x], lr, constraint=ball, **options)
    fw.constrain(optimizer := getattr(torch.optim, name)([x], lr), x, ball)
    return optimizer


def push(optimizer, x, steps, start=0):
    """Take noisy steps that point outwards, and yield after each."""
    for step in range(start, start + steps):
        x.grad = gradient(x, step) - 20 * x.detach()
        optimizer.step()
        yield step


@pytest.fixture
def decompositions(monkeypatch):
    sides, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: sides.append(a.shape[-1]) or eigh(a))
    return sides


@every_way
@thin_and_whole
@pytest.mark.usefixtures("either_ways")
def test_thirty_steps_in_a_nuclear_ball_take_three_decompositions(name, rank, decompositions):
    ball = fw.NuclearBall(30)
    optimizer = build(name, x := member(ball, (64, 80), rank), ball)
    for step in push(optimizer, x, 40):
        assert ball.contains(x)
        if step == 9:
            decompositions.clear()
    assert decompositions == [64] * (6 if name == "AdagradFW" else 3)  # which projects twice
    assert ball.usage(x) > 0.99


def test_adam_fw_projects_on_a_spectral_ball_once_a_step(decompositions):
    ball = fw.SpectralBall(1)
    list(push(build("AdamFW", x := member(ball, (20, 30)), ball, 0.01), x, 5))
    assert decompositions == [20] * 5


@pytest.mark.parametrize(("shape", "rank"), [((64, 100), 3), ((100, 64), 16), ((48, 200), 48)])
def test_matrix_completion_ends_where_projected_descent_does_and_about_as_soon(shape, rank):
    """A basis that stood still would let the weights turn only at each tenth step."""
    target, seen = torch.randn(shape[0], rank) @ torch.randn(rank, shape[1]), torch.rand(shape) < 0.6
    ball = fw.NuclearBall(1).scaled(0.8 * fw.NuclearBall(1).usage(target))
    y = (x := member(ball, shape)).detach().clone()
    optimizer, first = fw.DCFW([x], 0.2, constraint=ball, momentum=0), ((y - target) * seen).square().sum()
    for step in range(200):
        x.grad = (x.detach() - target) * seen
        optimizer.step()
        y = ball.project(y - 0.2 * (y - target) * seen) if step < 100 else y
    assert ((x - target) * seen).square().sum() < ((y - target) * seen).square().sum() + 1e-6 * first


@pytest.mark.parametrize("name", NAMES[:3])
@pytest.mark.parametrize(
    ("text", "shape", "rank"),
    [
        ("NuclearBall(30)", (64, 8, 3, 3), 64),
        ("NuclearBall(30)", (90, 64), 12),
        ("SpectralKSupportBall(3, 4)", (64, 64), 12),
        ("Blocks(NuclearBall(20), 2)", (80, 50), 64),
        ("Shifted(NuclearBall(30), 0.0)", (40, 50), 64),
        ("SpectralBall(1)", (40, 50), 64),
    ],
)
def test_batches_give_what_update_gives(name, text, shape, rank):
    ball = fw.parse_constraint(text)
    start, ends = member(ball, shape, rank, torch.float64), []
    for foreach in (False, True):
        optimizer = build(name, x := torch.nn.Parameter(start.detach().clone()), ball, foreach=foreach)
        ends.append([x.detach().clone() for _ in push(optimizer, x, 13)])
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)
    assert all(map(ball.contains, ends[1]))


def test_so_they_do_after_a_step_without_a_gradient():
    ball = fw.NuclearBall(30)
    start, ends = member(ball, (40, 50), dtype=torch.float64), []
    for foreach in (False, True):
        optimizer = build("AdagradFW", x := torch.nn.Parameter(start.detach().clone()), ball, foreach=foreach)
        list(push(optimizer, x, 10))
        x.grad.zero_()
        optimizer.step()
        ends.append([x.detach().clone() for _ in push(optimizer, x, 2, 11)])
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


@every_way
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("way", ["state dict", "distributed checkpoint"])
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_resume_between_two_renewals_is_bit_for_bit(name, dtype, way, tmp_path):
    ball = fw.NuclearBall(30)
    model = torch.nn.ParameterDict({"x": member(ball, (40, 50), dtype=dtype)})
    list(push(optimizer := build(name, model.x, ball), model.x, 4))
    twin = torch.nn.ParameterDict({"x": model.x.detach().clone()})
    resumed = build(name, twin.x, ball)
    if way == "state dict":
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    else:
        dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
        dcp.load(state := get_optimizer_state_dict(twin, resumed), checkpoint_id=tmp_path)
        set_optimizer_state_dict(twin, resumed, state)
    list(zip(push(optimizer, model.x, 9, 4), push(resumed, twin.x, 9, 4), strict=True))
    assert_identical(twin.x, model.x)


@thin_and_whole
@pytest.mark.parametrize("usage", [1, 0.1])
def test_weights_that_were_rewritten_are_not_drawn_to_the_old_basis(rank, usage):
    ball = fw.NuclearBall(30)
    optimizer = build("DCFW", x := member(ball, (64, 80), rank), ball, momentum=0)
    list(push(optimizer, x, 3))
    x.data.copy_(start := usage * member(ball, (64, 80), 20).detach())
    next(push(optimizer, x, 1))
    torch.testing.assert_close(x.detach(), ball.project(start - 1e-3 * x.grad), atol=1e-5, rtol=0)


@pytest.mark.parametrize("rank", [1, 12, 64])
@pytest.mark.parametrize(("name", "rival"), [("DCFW", torch.optim.SGD), ("AdamFW", torch.optim.Adam)])
def test_inside_the_ball_the_steps_are_free(name, rival, rank):
    x = member(fw.NuclearBall(30), (64, 80), rank)
    free = rival([torch.nn.Parameter(x.detach().clone())], 1e-3)
    ours = build(name, x, fw.NuclearBall(60), **{"momentum": 0} if name == "DCFW" else {})
    torch.testing.assert_close(run(ours, 13), run(free, 13))


@every_way
@thin_and_whole
@pytest.mark.parametrize("shape", [(64, 80), (80, 64)])
def test_a_row_and_a_column_without_gradients_stay_zero(name, rank, shape):
    ball, used = fw.NuclearBall(30), torch.ones(shape)
    used[3], used[:, 5] = 0, 0
    optimizer = build(name, x := member(ball, shape, rank), ball)
    x.data.mul_(used)
    for step in range(13):
        x.grad = (gradient(x, step) - 20 * x.detach()) * used
        optimizer.step()
    assert not (x * (1 - used)).any()
    assert ball.usage(x) > 0.99


@every_way
@thin_and_whole
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_gradient_that_is_not_finite_shows_in_the_weights(name, rank, bad):
    ball = fw.NuclearBall(30)
    list(push(optimizer := build(name, x := member(ball, (64, 80), rank), ball), x, 3))
    x.grad[0, 0] = bad
    optimizer.step()
    assert x.isnan().all()


@pytest.mark.parametrize("foreach", [False, True])
@pytest.mark.parametrize("ball", [fw.NuclearBall(30), fw.SpectralBall(1)], ids=repr)
def test_a_rate_that_all_but_vanishes_leaves_no_multiplier_of_rounding(ball, foreach):
    optimizer = build("AdamFW", x := member(ball, (40, 50)), ball, foreach=foreach)
    for step in push(optimizer, x, 35):
        optimizer.param_groups[0]["lr"] = 1e-20 if 4 <= step < 34 else 1e-3
    before = x.detach().clone()
    next(push(optimizer, x, 1, 35))
    assert (x - before).abs().max() < 3e-3


def test_sparse_tables_of_matrices_each_keep_their_own_radius():
    tables = torch.nn.ParameterDict({name: torch.zeros(4, 2, 3) for name in "ab"})
    optimizer = torch.optim.SGD(tables.parameters(), 9)
    fw.constrain(optimizer, tables, {"a": "PerSlice(NuclearBall(1))", "b": "PerSlice(NuclearBall(2))"})
    for table in tables.values():
        table.grad = torch.ones(4, 2, 3).to_sparse(1)
    optimizer.step()
    assert [fw.NuclearBall(1).usage(tables[name][0]) for name in "ab"] == pytest.approx([1, 2])


@pytest.mark.parametrize("foreach", [False, True])
def test_a_subclass_with_a_projection_of_its_own_gets_no_basis(foreach):
    class Halved(fw.NuclearBall):
        def project(self, x):
            return fw.NuclearBall(self.radius / 2).project(x)

    optimizer = build("DCFW", x := member(fw.NuclearBall(15), (40, 50)), Halved(30), foreach=foreach)
    list(push(optimizer, x, 3))
    assert fw.NuclearBall(15).usage(x) == pytest.approx(1, abs=1e-4)


def test_another_set_frees_what_was_remembered():
    optimizer = build("AdamFW", x := member(ball := fw.NuclearBall(30), (40, 50)), ball)
    list(push(optimizer, x, 1))
    assert set(optimizer.state[x]) == {"step", "exp_avg", "exp_avg_sq", "singular_basis", "normal_part"}
    optimizer.param_groups[0]["constraint"] = fw.L1Ball(999)
    list(push(optimizer, x, 1))
    assert set(optimizer.state[x]) == {"step", "exp_avg", "exp_avg_sq"}
