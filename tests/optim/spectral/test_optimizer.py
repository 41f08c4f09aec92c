"""`SpectralFW` takes a whole model, and its step is Muon's."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, parameter, parameters_of, run, through_a_file
from torch_fw.constraints.adapter import as_stacked
from torch_fw.optim._spectral.oracle import balanced_lmo

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.filterwarnings("error::UserWarning")]


def transformer(layers=1, width=16):
    torch.manual_seed(0)
    blocks = [nn.TransformerEncoderLayer(width, 2, 2 * width, 0, batch_first=True) for _ in range(layers)]
    return nn.Sequential(nn.Embedding(20, width), *blocks, nn.Linear(width, 20))


def rows(optimizer):
    return {row.name: row for row in fw.report(optimizer)}


def assert_inside(optimizer):
    assert all(group["constraint"].contains(p) for group in optimizer.param_groups for p in group["params"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("given", ["module", "named", "bare"])
def test_it_learns_with_every_parameter_in_a_set(given, dtype):
    model, tokens = transformer().to(dtype), torch.arange(40).view(4, 10) % 20
    params = {"module": model, "named": model.named_parameters(), "bare": model.parameters()}[given]
    optimizer = fw.SpectralFW(params)
    for _ in range(25):
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(model(tokens).transpose(1, 2), (3 * tokens) % 20)).backward()
        optimizer.step()
    assert loss < 0.5  # from about log(20) = 3
    assert set(parameters_of(optimizer)) == set(model.parameters())
    assert_inside(optimizer)


def test_the_report_shows_role_set_and_usage():
    optimizer = fw.SpectralFW(transformer())
    found = rows(optimizer)
    names = ["0.weight", "1.self_attn.in_proj_weight", "2.weight", "2.bias"]
    assert [found[name].role for name in names] == ["embedding", "matrix", "head", "vector"]
    assert all(0 <= row.usage < 1 for row in found.values())
    assert repr(fw.report(optimizer)).split()[:5] == ["name", "shape", "role", "set", "usage"]


def test_a_step_follows_the_formula_in_every_role():
    model = transformer().double()
    optimizer = fw.SpectralFW(model, lr=0.03, momentum=0.8, weight_decay=0.2)
    starts = [(group, p, p.detach().clone()) for group in optimizer.param_groups for p in group["params"]]
    run(optimizer, 3, 1)
    for group, param, x in starts:
        unit, constraint = as_stacked(fw.parse_constraint(group["unit"])), group["constraint"]
        average = square = 0
        for t in range(1, 4):
            average = 0.8 * average + 0.2 * (g := gradient(x, t))
            square = 0.999 * square + 0.001 * g.square().sum()
            mean = average / (1 - 0.8**t)
            trust = min(2, 3 * mean.norm() / (square / (1 - 0.999**t)).sqrt())
            lr = 0.03 * optimizer.state[param]["pace"] * trust
            eta = lr * unit.diameter(x.shape) / constraint.diameter(x.shape)
            x = (1 - eta) * (1 - 0.03 * 0.2) * x + lr * balanced_lmo(unit, (0.2 * g + 0.8 * mean)[None])[0]
        torch.testing.assert_close(param.detach(), x)


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_the_step_points_where_muons_does():
    ours, theirs = parameter(24, 48, scale=0), parameter(24, 48, scale=0)
    (a,), (b,) = (
        run(fw.SpectralFW([{"params": [ours], "role": "matrix"}]), 1),
        run(torch.optim.Muon([theirs], 0.02), 1),
    )
    assert torch.cosine_similarity(a.flatten(), b.flatten(), 0) > 0.9


@pytest.mark.parametrize("when", ["before", "after"])
def test_large_pretrained_weights_are_not_cut(when):
    model = transformer()
    large = {name: 500 * torch.randn_like(value) for name, value in model.state_dict().items()}
    if when == "before":
        model.load_state_dict(large)
    optimizer = fw.SpectralFW(model, lr=1e-6)
    model.load_state_dict(large)
    run(optimizer, 2)
    torch.testing.assert_close(model.state_dict(), large, atol=1e-3, rtol=0)
    assert_inside(optimizer)


def test_a_set_is_not_widened_once_the_weights_have_moved_in_it():
    x = parameter(5)
    optimizer = fw.SpectralFW([x])
    run(optimizer, 1)
    nn.init.constant_(x, 1e4)
    optimizer.load_state_dict(optimizer.state_dict())
    with pytest.warns(UserWarning, match="lies outside"):
        assert run(optimizer, 1)[0].max() < 1e3


def test_a_radius_is_taken_at_its_word_and_spares_the_gains():
    model = transformer()
    optimizer, weight = fw.SpectralFW(model, lr=0.1, radius=0.5), model[1].self_attn.out_proj.weight
    with pytest.warns(UserWarning, match="lies outside"):
        run(optimizer, 1)
    assert 0.3 < torch.linalg.matrix_norm(weight, 2) <= 0.5
    assert model[1].norm1.weight.min() > 0.8
    for group in optimizer.param_groups:
        group["radius"] = group["radius"] and 0.1
    with pytest.warns(UserWarning, match="whenever their set changes"):
        run(optimizer, 1)
    assert torch.linalg.matrix_norm(weight, 2) <= 0.1


def test_a_groups_radius_spares_its_vectors_unless_it_has_nothing_else():
    mixed, alone = nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4)), nn.LayerNorm(4)
    groups = [{"params": each.parameters(), "radius": 2} for each in (mixed, alone)]
    found = [(group["role"], group["radius"]) for group in fw.SpectralFW(groups).param_groups]
    assert found == [("matrix", 2), ("vector", None), ("vector", 2)]


@pytest.mark.parametrize(
    "keys", [{"unit": "ms"}, {"chosen": True, "multiple": 3}, {"unit": 1, "chosen": "b"}]
)
def test_a_users_keys_may_be_named_as_ours(keys):
    def build(**keys):
        torch.manual_seed(0)
        return fw.SpectralFW([{"params": nn.Linear(4, 4).parameters(), **keys}])

    optimizer, resumed = build(**keys), build()
    assert_identical(run(optimizer, 2), run(resumed, 2))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_identical(run(optimizer, 2, 2), run(resumed, 2, 2))
    assert all(keys.items() <= group.items() for group in optimizer.param_groups + resumed.param_groups)
    assert [row.role for row in fw.report(optimizer)] == ["matrix", "vector"]


def test_a_centred_rule_keeps_rows_without_a_gradient_as_they_are():
    model = nn.Sequential(nn.Embedding(4, 8), nn.Linear(8, 2))
    start = model[0].weight.detach().clone()
    optimizer = fw.SpectralFW(model, rules=[fw.Rule("0.weight", None, centered=True)])
    for _ in range(5):
        model(torch.tensor([0, 1])).sum().backward()
        optimizer.step()
    assert (model[0].weight == start).all(1).tolist() == [False, False, True, True]


def test_a_rule_bounds_every_matrix_whatever_its_shape():
    model = nn.Sequential(nn.Linear(4, 32), nn.Linear(32, 4), nn.Linear(4, 4))
    run(fw.SpectralFW(model, 0.3, rules={"*.weight": fw.SpectralBall(2, steps=5)}), 30)
    assert max(torch.linalg.matrix_norm(layer.weight, 2) for layer in model) <= 2.0001


def test_the_length_of_a_step_does_not_depend_on_the_radius_or_the_set():
    lengths = []
    for options in ({}, {"radius": 3}, {"constraint": fw.SpectralBall(7, steps=6)}):
        optimizer = fw.SpectralFW([{"params": [parameter(8, 8, scale=0)], "role": "matrix", **options}])
        lengths.append(float(run(optimizer, 1)[0].norm()))
    assert lengths == pytest.approx(lengths[:1] * 3, rel=1e-4)


def test_groups_and_rules_keep_what_they_name():
    model, ball = transformer(), fw.KSupportBall(99, 0.1)
    rules = [fw.Rule("*.linear?.weight", ball, lr=0.5), fw.Rule("2.weight", None, role="matrix")]
    optimizer = fw.SpectralFW(model, rules=rules)
    found = rows(optimizer)
    assert (found["1.linear1.weight"].constraint, found["2.weight"].role) == (ball, "matrix")
    assert isinstance(found["1.self_attn.in_proj_weight"].constraint, fw.Blocks)
    assert {group["lr"] for group in optimizer.param_groups if group["constraint"] == ball} == {0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"role": "conv"}, "got 'conv'"), ({"radius": 0}, "radius must be a positive finite number, got 0")],
)
def test_a_bad_group_adds_nothing(options, message):
    optimizer = fw.SpectralFW([parameter(3)])
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": [parameter(3), parameter(3, 3)], **options})
    assert len(optimizer.param_groups) == 1


def test_a_run_resumes_into_a_model_with_other_weights():
    model, other = transformer(), transformer()
    nn.init.normal_(model[1].linear1.weight, std=99)
    optimizer, resumed = fw.SpectralFW(model), fw.SpectralFW(other, lr=9, nesterov=False)
    run(optimizer, 2)
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    twin, expected = copy.deepcopy(optimizer), run(optimizer, 2, 2)
    assert_identical([run(resumed, 2, 2), run(twin, 2, 2)], [expected] * 2)


def test_a_lazy_layer_gets_its_set_once_it_has_a_shape():
    model = nn.Sequential(nn.LazyConv2d(4, 3), nn.Flatten(), nn.Linear(4, 2))
    optimizer = fw.SpectralFW(model)
    model(torch.ones(1, 3, 3, 3)).sum().backward()
    optimizer.step()
    assert isinstance(rows(optimizer)["0.weight"].constraint, fw.SpectralBall)
    assert_inside(optimizer)


def test_the_state_is_one_buffer_for_each_parameter():
    optimizer = fw.SpectralFW(model := transformer())
    run(optimizer, 1)
    for param in model.parameters():
        assert [name for name, value in optimizer.state[param].items() if value.ndim] == ["momentum_buffer"]


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


def test_equal_shapes_share_their_products_and_nothing_is_factorised_or_read(monkeypatch):
    counts = []
    for layers in (2, 6):
        optimizer = fw.SpectralFW(transformer(layers))
        run(optimizer, 1)
        monkeypatch.setattr("torch_fw.optim._fast.feasibility._MOVES_BETWEEN_TRIMS", 2)
        with Operators() as seen:
            for _ in range(2):  # one of them also measures the weights
                optimizer.step()
        assert not [
            name for name in seen.names if any(word in name for word in ("svd", "eig", "scalar_dense"))
        ]
        counts.append(sum("mm" in name for name in seen.names))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("shape", [(40, 40), (3, 70), (70, 3), (1, 1)])
def test_the_norm_from_products_matches_an_svd(shape, dtype):
    ball, x = fw.SpectralBall(1, steps=5), torch.randn(shape, dtype=dtype)
    for each in (x, x * 1e-30, x * 1e30, x * 0, x[:, :1] * x[:1], torch.eye(*shape, dtype=dtype)):
        exact = float(torch.linalg.matrix_norm(each.double(), 2))
        assert math.isclose(ball.usage(each), exact, rel_tol=2e-6 if dtype == torch.float32 else 1e-10)


def test_building_reads_no_weights_and_a_step_no_frozen_ones():
    model = transformer()
    model[1].linear1.weight.requires_grad_(False).fill_(1e3)
    with Operators() as seen:
        optimizer = fw.SpectralFW(model)
    assert set(seen.names) <= {"empty", "detach"}
    before = rows(optimizer)["1.linear1.weight"].constraint
    model(torch.arange(10)[None]).sum().backward()
    optimizer.step()
    assert rows(optimizer)["1.linear1.weight"].constraint == before
    model[1].linear1.weight.requires_grad_()
    run(optimizer, 1)
    assert model[1].linear1.weight.min() > 900  # its set has grown at its own first step
    assert_inside(optimizer)


def test_the_sets_do_not_depend_on_the_weights_at_building():
    model, other = transformer(), transformer()
    nn.init.constant_(other[1].norm1.weight, 170)
    optimizers = fw.SpectralFW(model), fw.SpectralFW(other)
    other.load_state_dict(model.state_dict())
    assert_identical(*(run(optimizer, 2) for optimizer in optimizers))


def test_a_users_set_without_a_diameter_gets_steps_of_the_usual_length():
    class Round(fw.Constraint):
        def lmo(self, direction):
            return -2 * direction / direction.norm()

    steps = [
        run(fw.SpectralFW([parameter(8, 8, scale=0)], constraint=each), 1) for each in (Round(), fw.L2Ball(2))
    ]
    torch.testing.assert_close(*steps)
