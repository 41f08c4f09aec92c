"""A rule outlasts what training code does to the optimizer, its state and the weights."""

import copy
import functools
import sys

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, run, through_a_file
from torch_fw.optim._constrain.approach import Approach

pytestmark = [
    pytest.mark.usefixtures("device"),
    pytest.mark.filterwarnings("ignore:.*(lies outside|run has ended)"),
]
RULES = [
    fw.Rule("0.weight", fw.Quantized(3)),
    fw.Rule("1.weight", fw.L2Ball(0.1), centered=True),
    fw.Rule("0.bias", fw.L1Ball(1), relative=1.1),
]


def network(dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8)).to(dtype)


def adam(model, rules=RULES, within=0, kind=torch.optim.Adam):
    fw.constrain(optimizer := kind(model.parameters(), lr=0.05), model, rules, within=within)
    return optimizer


class Container(torch.optim.Optimizer):
    """As torchtitan's, it saves only the optimizers inside it."""

    def __init__(self, optimizers):
        self.optimizers = optimizers
        super().__init__([param for each in optimizers for param in each.param_groups[0]["params"]], {})

    def step(self):
        for each in self.optimizers:
            each.step()


@pytest.mark.parametrize("contained", [False, True])
def test_several_optimizers_share_the_rules_and_resume_bit_for_bit(contained):
    def build(model):
        both = [
            torch.optim.RMSprop([each.weight for each in model]),
            torch.optim.AdamW([each.bias for each in model]),
        ]
        handle = fw.constrain(Container(both) if contained else both, model, RULES, within=4)
        return both, handle

    (both, handle), other = build(model := network()), network()
    run(Container(both), 2)
    resumed = build(other)[0]
    for ours, theirs in zip([other, *resumed], [model, *both], strict=True):
        ours.load_state_dict(through_a_file(theirs.state_dict()))
    assert_identical(run(Container(resumed), 3, 2), run(Container(both), 3, 2))
    assert [row.distance for row in fw.report(both)] == [0, 0, 0]
    handle.remove()
    assert not fw.Quantized(3).contains(run(Container(both), 1)[0])


class Casting(torch.optim.SGD):
    """As those of bitsandbytes, it casts the state that it loads and runs no hooks."""

    def load_state_dict(self, saved):
        for key, param in enumerate(self.param_groups[0]["params"]):
            self.state[param] = {name: each.to(param) for name, each in saved["state"].get(key, {}).items()}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("way", ["no hooks", "before constrain"])
def test_a_load_that_casts_the_state_resumes_bit_for_bit(way, dtype):
    kind = Casting if way == "no hooks" else functools.partial(torch.optim.Adam, eps=1e-3)
    run(optimizer := adam(model := network(dtype), within=5, kind=kind), 3)
    resumed, saved = (
        kind((other := copy.deepcopy(model)).parameters(), lr=0.05),
        through_a_file(optimizer.state_dict()),
    )
    moves = [lambda: fw.constrain(resumed, other, RULES, within=5), lambda: resumed.load_state_dict(saved)]
    for move in moves if way == "no hooks" else moves[::-1]:
        move()
    assert_identical(run(resumed, 4, 3), run(optimizer, 4, 3))


@pytest.mark.parametrize("kind", [torch.optim.Adam, functools.partial(fw.AdamFW, constraint=None)])
@pytest.mark.parametrize("reset", ["clear", "zero", "replace"])
def test_a_reset_of_the_state_leaves_the_centre(kind, reset):
    optimizer, start = adam(model := network(), kind=kind), network()[1].weight
    for step in range(9):
        run(optimizer, 1)
        assert (model[1].weight - start).norm() <= 0.1001
        for value in [each for state in optimizer.state.values() for each in state.values()] * (
            reset == "zero"
        ):
            value.zero_()
        if reset != "zero" and step % 2 == 0:
            optimizer.state.clear()
            optimizer.state = copy.copy(optimizer.state) if reset == "replace" else optimizer.state
    assert fw.report(optimizer)[[row.name for row in fw.report(optimizer)].index("1.weight")].usage > 0.9


@pytest.mark.parametrize("write", ["decay", "max_norm", "noise"])
def test_a_quantised_table_learns_under_a_write_at_each_step(write):
    def loss_after(writes):
        torch.manual_seed(0)
        table, target = (
            nn.Embedding(480, 16, max_norm=3.0 if writes == "max_norm" else None),
            0.7 * torch.randn(480, 16),
        )
        fw.constrain(
            optimizer := torch.optim.Adam(table.parameters(), 0.03), table, {"weight": fw.Quantized(3)}
        )
        for _ in range(150):
            optimizer.zero_grad()
            (loss := (table(torch.arange(480)) - target).square().mean()).backward()
            optimizer.step()
            table.weight.data.mul_(1 - 1e-4 * (writes == "decay")).add_(
                torch.randn(480, 16) * 1e-3 * (writes == "noise")
            )
        return float(loss.detach())

    assert loss_after(write) < 1.1 * loss_after(None) < 0.2


@pytest.mark.parametrize("kind", [torch.optim.Rprop, torch.optim.ASGD])
@pytest.mark.parametrize("rule", [fw.NonNegative(), fw.L2Ball(0.5)], ids=repr)
def test_an_optimizer_that_moves_on_at_a_rate_of_zero(kind, rule):
    run(optimizer := adam(network(), {"0.weight": rule}, kind=kind), 2)
    optimizer.param_groups[0]["lr"] = 0.0
    assert all(rule.contains(run(optimizer, 1, step)[0]) for step in range(2, 5))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize(
    "where", [(sys.modules["torch.optim.adam"], "adam"), (Approach, "_hide")], ids=["theirs", "ours"]
)
def test_a_step_that_is_interrupted_leaves_the_structure(where, error, monkeypatch):
    optimizer = adam(model := network(), {"*.weight": fw.Sparse(0.5)}, within=2)
    torch.optim.lr_scheduler.StepLR(optimizer, 9)
    run(optimizer, 3)

    def once(*_, **__):
        monkeypatch.undo()
        raise error

    monkeypatch.setattr(*where, once)
    with pytest.raises(error):
        run(optimizer, 1, 3)
    assert [int(layer.weight.count_nonzero()) for layer in model] == [32, 32]
    assert run(optimizer, 1, 4)[0].count_nonzero() == 32


def test_a_subclass_that_writes_after_its_parents_step():
    class Drifting(torch.optim.SGD):
        def step(self):
            super().step()
            self.param_groups[0]["params"][0].data.add_(0.01)

    torch.optim.SGD(network().parameters())  # from now on the parent's step runs hooks too
    assert run(adam(network(), {"0.weight": fw.Sparse(0.5)}, kind=Drifting), 2)[0].count_nonzero() == 32


@pytest.mark.parametrize("kind", [torch.optim.Adam, functools.partial(fw.DCFW, constraint=None)])
@pytest.mark.parametrize(
    "rule", [fw.NonNegative(), fw.L2Ball(0.5), fw.Orthogonal(), fw.Sparse(0.5)], ids=repr
)
def test_a_parameter_that_never_has_a_gradient_is_inside_and_stays(kind, rule):
    optimizer = adam(model := network(), {"1.weight": rule}, kind=kind)
    for _ in range(2):
        model[0].weight.grad = gradient(model[0].weight, 0)
        optimizer.step()
        assert rule.contains(inside := model[1].weight.detach().clone())
        optimizer.step()
        assert torch.equal(model[1].weight, inside)
        nn.init.normal_(model[1].weight)


@pytest.mark.parametrize("rule", [fw.Sparse(0.9), fw.L2Ball(0.1)], ids=repr)
def test_a_layer_that_is_frozen_on_the_way_stays(rule):
    frozen = run(optimizer := adam(model := network(), {"*.weight": rule}, within=6), 2)[0]
    model[0].requires_grad_(False).zero_grad()
    for _ in range(6):
        optimizer.step()
    assert torch.equal(model[0].weight, frozen)
    assert rule.contains(model[1].weight)


def test_a_new_rule_gets_all_its_steps_after_a_resume():
    kept = {"0.bias": fw.Sparse(0.5)}
    run(optimizer := adam(model := network(), {"0.weight": fw.Sparse(0.25), **kept}, within=5), 9)
    resumed = adam(model, {"0.weight": fw.Sparse(0.95), "1.weight": fw.Sparse(0.9), **kept}, within=5)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for step in range(1, 6):
        run(resumed, 1, step)
        assert [row.distance == 0 for row in fw.report(resumed)] == [step == 5, step == 5, True]


def test_a_new_radius_keeps_the_centre():
    run(optimizer := adam(model := network()), 3)
    resumed = adam(model, [fw.Rule("1.weight", fw.L2Ball(0.11), centered=True)])
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert all((run(resumed, 1)[2] - network()[1].weight).norm() <= 0.1101 for _ in range(3))


@pytest.mark.parametrize("wrap", [nn.utils.parametrizations.weight_norm, nn.utils.spectral_norm])
def test_a_pattern_does_not_pass_over_a_parametrised_layer(wrap):
    wrap((model := network())[0])
    with pytest.raises(ValueError, match=r"cannot hold for 0.weight.* give '(.*)' a rule") as caught:
        adam(model, {"*.weight": fw.NonNegative()})
    adam(model, {"*.weight": fw.NonNegative(), str(caught.value).split("'")[-2]: None})


def test_an_optimizer_with_a_master_copy_is_refused():
    (optimizer := torch.optim.Adam((model := network()).parameters())).master_weights = True
    with pytest.raises(ValueError, match=r"master copy.*autocast"):
        fw.constrain(optimizer, model, RULES)


def test_a_wildcard_spares_the_gains_of_norm_layers_unless_it_means_them():
    model = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.LayerNorm(8))
    run(optimizer := adam(model, {"*.weight": fw.Sparse(0.5)}), 2)
    assert [(row.zeros, row.role) for row in fw.report(optimizer)] == [(0.5, None), *[(0, "spared gain")] * 2]
    assert "spared gain" in repr(fw.report(optimizer))
    fw.project(model, {"[12].weight": fw.Sparse(0.5)})
    assert [int(layer.weight.count_nonzero()) for layer in model] == [32, 4, 4]


def test_a_structure_in_blocks_runs_along_the_inputs():
    layer = pytest.importorskip("transformers.pytorch_utils").Conv1D(16, 8)
    weight = run(adam(layer, {"weight": fw.Blocks(fw.Sparse("2:4"), 2, dim=1)}), 1)[0]
    assert (weight.T.unflatten(1, (-1, 4)).count_nonzero(2) == 2).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_project_gives_an_average_its_rules(dtype):
    averaged = torch.optim.swa_utils.AveragedModel(network(dtype).requires_grad_(False))
    rules = {
        "0.weight": fw.Quantized(3),
        "0.bias": fw.Simplex(),
        "1.weight": fw.LpBall(1, 3),
        "1.bias": fw.Box(0, 9),
    }
    fw.project(averaged, rules)
    for name, each in rules.items():
        x, param = network(dtype).get_parameter(name), averaged.module.get_parameter(name)
        assert_identical(param, each.project(x) if each.supports("project") else each.repair(x))
    before = copy.deepcopy(averaged.state_dict())
    fw.project(averaged, rules)
    with pytest.raises(ValueError, match=r"'1.weight' is centred.*Shifted"):
        fw.project(averaged, [fw.Rule("0.weight", fw.Sparse(0.9)), RULES[1]])
    assert_identical(averaged.state_dict(), before)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (fw.L2Ball(1), r"give NonNegative\(\) & L2Ball\(radius=1.0\)$"),
        (fw.Orthogonal(), r"cannot be joined with Orthogonal\(\), so to replace it, remove"),
    ],
)
def test_the_advice_for_a_second_rule_works(rule, message):
    optimizer = adam(model := network(), {"0.weight": fw.NonNegative()})
    with pytest.raises(ValueError, match=message):
        fw.constrain(optimizer, model, {"0.weight": rule})


@pytest.mark.parametrize(
    ("option", "advice"), [("centred", "did you mean 'centered'"), ("colour", "it takes"), ("eps", "groups")]
)
def test_an_unknown_option_gets_advice_that_suits_it(option, advice):
    with pytest.raises(ValueError, match=advice):
        adam(network(), [fw.Rule("0.weight", fw.NonNegative(), **{option: True})])


def test_matching_many_rules_tries_only_the_names_that_start_alike(monkeypatch):
    tried, matches = [], fw.Rule.matches
    monkeypatch.setattr(fw.Rule, "matches", lambda *given: tried.append(given) or matches(*given))
    model = nn.Sequential(*(nn.Linear(1, 1) for _ in range(100)))
    assert len(fw.parameter_groups(model, {f"{at}.*": None for at in range(100)})) == 100
    assert len(tried) == 200
