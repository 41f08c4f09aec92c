"""`constrain` keeps the promise in the loops that people have, and leaves the rest as it was."""

import copy
import gc
import math
import pickle
import weakref

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import Watch, assert_identical, gradient, run, through_a_file
from tests.sets import CheckedEllipsoid
from torch_fw.optim._constrain import clamps

pytestmark = [
    pytest.mark.usefixtures("device"),
    pytest.mark.filterwarnings("ignore:.*(lies outside|run has ended)"),
]
#: One for each way: a clamp, an average, an exact normal, state beside a clamp, and an inner loop.
RULES = {
    "0.weight": fw.NonNegative(),
    "0.bias": fw.Simplex(),
    "1.weight": fw.Orthogonal(),
    "2.weight": {"constraint": fw.LinfBall(0.01), "centered": True},
    "2.bias": {"constraint": fw.L2Ball(1), "relative": 1.1},
}
KINDS = {
    "AdamW": lambda model: torch.optim.AdamW(model.parameters(), 0.05),
    "SGD": lambda model: torch.optim.SGD(model.parameters(), 0.05),
    "Adagrad": lambda model: torch.optim.Adagrad(model.parameters(), 0.05),
    "AdamFW": lambda model: fw.AdamFW(model.parameters(), 0.05, constraint=fw.LinfBall(0.6)),
    "SpectralFW": fw.SpectralFW,
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def network(dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 4), nn.Linear(4, 2)).to(dtype)


def constrained(kind="AdamW", rules=RULES, **options):
    optimizer = KINDS[kind](model := network(**options))
    fw.constrain(optimizer, model, rules)
    return model, optimizer


def assert_inside(model):
    assert model[0].weight.min() >= 0
    assert fw.Simplex().contains(model[0].bias)
    assert fw.Orthogonal().contains(model[1].weight)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_the_weights_obey_after_each_step_and_a_run_resumes_bit_for_bit(kind, dtype):
    model, optimizer = constrained(kind, dtype=dtype)
    start = copy.deepcopy(model)
    assert_identical(model.state_dict(), network(dtype).state_dict())
    for step in range(4):
        run(optimizer, 1, step)
        assert_inside(model)
        assert (model[2].weight.double() - start[2].weight.double()).abs().max() <= 0.01 + 1e-7
        assert model[2].bias.float().norm() <= 1.11 * start[2].bias.float().norm()
    other, resumed = constrained(kind, dtype=dtype, seed=1)
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    twins = resumed, copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))
    assert_identical([run(twin, 3, 4) for twin in twins], [run(optimizer, 3, 4)] * 3)


@every_kind
def test_a_step_at_zero_changes_nothing_and_allocates_all(kind):
    (model, optimizer), (_, moved) = constrained(kind), constrained(kind)
    for group in optimizer.param_groups:
        group["lr"] = 0.0
    run(optimizer, 1), run(moved, 1)
    assert_identical(model.state_dict(), network().state_dict())
    keys = [
        {
            key: {name for name in state if not name.endswith("_bits")} - {"pace", "heed", "grad_square"}
            for key, state in each.state_dict()["state"].items()
        }
        for each in (optimizer, moved)
    ]  # SpectralFW's groups hold those two as well
    assert keys[0] == keys[1]


def test_state_that_exists_before_a_step_has_room_for_ours():
    assert "fw_multiplier" in constrained("Adagrad")[1].state_dict()["state"][1]


def test_the_gradients_read_the_same_and_other_weights_step_as_ever():
    (model, optimizer), plain = constrained(), KINDS["AdamW"](free := network())
    run(optimizer, 3), run(plain, 3)
    assert type(optimizer) is torch.optim.AdamW
    assert_identical(model[1].bias, free[1].bias)
    given = [param.grad for param in model.parameters()]
    optimizer.step()
    assert all(param.grad is grad for param, grad in zip(model.parameters(), given, strict=True))
    assert_identical(given, [gradient(param, 2) for param in model.parameters()])


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("limits", [(0, math.inf), (-math.inf, 0.1), (-0.1, 0.3)])
def test_a_box_is_a_clamp_and_holds_in_half_precision(limits, monkeypatch):
    monkeypatch.setattr(clamps, "SMALL", 8)  # so that the matrices count as large
    (_, optimizer), by_hand = constrained(rules={"*": fw.Box(*limits)}), KINDS["AdamW"](free := network())
    for step in range(4):
        for param in free.parameters():
            param.data.clamp_(*limits)
        assert_identical(run(optimizer, 1, step), [each.clamp(*limits) for each in run(by_hand, 1, step)])
    assert optimizer.state_dict()["state"][0].keys() == by_hand.state_dict()["state"][0].keys()
    ends = torch.cat(
        [
            each.double().flatten()
            for each in run(constrained("SGD", {"*": fw.Box(*limits)}, dtype=torch.bfloat16)[1], 9)
        ]
    )
    assert torch.equal(ends, ends.clamp(*limits))


def test_closures_schedulers_and_a_subclass_that_calls_its_parent():
    class Logged(torch.optim.AdamW):
        def step(self, closure=None):
            return super().step(closure)

    def train(kind, how):
        optimizer = kind((model := network()).parameters(), 0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=9)
        fw.constrain(optimizer, model, RULES)

        def closure():
            optimizer.zero_grad(set_to_none=False)
            (loss := model(torch.eye(3)).square().sum()).backward()
            return loss

        for _ in range(4):
            loss = how(optimizer, closure)
            schedule.step()
        return [loss, *model.parameters()]

    ways = [lambda o, c: (c(), o.step())[0], lambda o, c: o.step(c), lambda o, c: o.step(closure=c)]
    expected = train(torch.optim.AdamW, ways[0])
    for kind in (torch.optim.AdamW, Logged):
        assert_identical([train(kind, how) for how in ways], [expected] * 3)


def test_an_optimizer_that_ignores_its_closure():
    class Deaf(torch.optim.Optimizer):
        def step(self, closure=None):
            for param in self.param_groups[0]["params"]:
                param.detach().sub_(param.grad)

    fw.constrain(optimizer := Deaf((model := network()).parameters(), {}), model, RULES)
    model(torch.eye(3)).sum().backward()
    optimizer.step(lambda: None)
    assert_inside(model)


@pytest.mark.parametrize("fused", [False, True])
def test_grad_scaler_skips_and_unscales(fused, device):
    ends = []
    for scaled in (False, True):
        optimizer = torch.optim.AdamW((model := network()).parameters(), 0.05, fused=fused)
        fw.constrain(optimizer, model, RULES)
        scaler = torch.amp.GradScaler(device.type, enabled=scaled)
        for factor in [1, math.inf, 1, 1] if scaled else [1, 1, 1]:
            optimizer.zero_grad()
            scaler.scale(model(torch.eye(3)).sum() * factor).backward()
            scaler.step(optimizer)
            scaler.update()
        ends.append(list(model.parameters()))
    assert_identical(*ends)


def test_tied_weights_and_channels_last():
    ends = []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(3, 3, 2), nn.Conv2d(3, 3, 2)).to(memory_format=layout)
        model[1].weight = model[0].weight
        optimizer = torch.optim.Adam(model.parameters(), 0.05, fused=True)
        fw.constrain(optimizer, model, {"1.weight": "UnitNorm((1, 2, 3))"})
        for step in range(3):
            model[0].weight.grad = gradient(model[0].weight, step).contiguous(memory_format=layout)
            optimizer.step()
        assert model[0].weight.is_contiguous(memory_format=layout)
        ends.append(model[0].weight)
    torch.testing.assert_close(*ends)
    torch.testing.assert_close(ends[0].flatten(1).norm(dim=1), torch.ones(3))


@pytest.mark.parametrize("rule", [fw.UnitNorm(1), fw.PerSlice(fw.L2Ball(1)), fw.NonNegative()], ids=repr)
def test_sparse_gradients_stay_sparse_and_unused_rows_stay_put(rule):
    table = nn.Embedding.from_pretrained(rule.project(torch.randn(6, 4)), freeze=False, sparse=True)
    before, optimizer = table.weight.detach().clone(), torch.optim.SparseAdam(table.parameters(), 0.1)
    fw.constrain(optimizer, table, {"weight": rule})
    for _ in range(5):
        optimizer.zero_grad()
        table(torch.tensor([0, 1, 1])).sum().backward()
        optimizer.step()
    assert rule.contains(table.weight)
    assert not torch.allclose(table.weight[:2], before[:2])
    torch.testing.assert_close(table.weight[2:], before[2:])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("kind", ["AdamW", "SGD"])
def test_a_bad_gradient_shows_and_a_missing_one_is_skipped(kind, bad):
    model, optimizer = constrained(kind)
    before = run(optimizer, 2)
    model[0].bias.grad[0], model[1].weight.grad[0, 0], model[2].bias.grad = bad, bad, None
    optimizer.step()
    assert model[0].bias.isnan().all()
    assert model[1].weight.isnan().all()
    assert model[2].weight.isfinite().all()
    assert torch.equal(model[2].bias, before[-1])


def test_a_huge_step_ends_inside():
    model, optimizer = constrained(rules={**RULES, "1.bias": CheckedEllipsoid()})
    optimizer.param_groups[0].update(lr=1e6, weight_decay=0)
    run(optimizer, 2)
    assert_inside(model)
    assert CheckedEllipsoid().contains(model[1].bias)


def test_a_start_outside_is_named_once_or_refused():
    with pytest.warns(UserWarning, match=r"0.weight of shape \(4, 3\) lies outside NonNegative") as caught:
        run(constrained(rules={"0.weight": "NonNegative()"})[1], 3)
    assert [each.filename.endswith("helpers.py") for each in caught] == [True]
    model, optimizer = constrained(rules=[fw.Rule("0.weight", fw.NonNegative(), infeasible="raise")])
    with pytest.raises(ValueError, match="lies outside"):
        run(optimizer, 1)
    assert_identical(model.state_dict(), network().state_dict())


@every_kind
def test_remove_leaves_the_optimizer_as_it_was(kind):
    optimizer, plain = KINDS[kind](model := network()), KINDS[kind](network())
    run(plain, 1)
    handles = [fw.constrain(optimizer, model, {name: RULES[name]}) for name in ("0.weight", "1.weight")]
    run(optimizer, 2)
    handles[0].remove(), handles[0].remove()
    run(optimizer, 9, 2)
    assert model[0].weight.min() < 0
    assert fw.Orthogonal().contains(model[1].weight)
    handles[1].remove()
    run(optimizer, 1)
    assert not fw.Orthogonal().contains(model[1].weight)
    assert vars(optimizer).keys() == vars(plain).keys()
    assert not [
        key for state in optimizer.state_dict()["state"].values() for key in state if key.startswith("fw_")
    ]


def test_the_rules_do_not_keep_an_optimizer_alive():
    run(constrained()[1], 1)  # PyTorch's imports in a process's first optimizer hold on to their callers
    gc.collect(), gc.disable()
    try:
        _, optimizer = constrained()
        run(optimizer, 1)
        left = weakref.ref(optimizer)
        del optimizer
        assert left() is None
    finally:
        gc.enable()


def test_on_ours_the_rules_set_takes_the_place_of_the_old():
    rules = {"0.weight": fw.L1Ball(3), "1.weight": None, "2.weight": fw.Box(2, math.inf)}
    (_, optimizer), model = constrained("AdamFW", rules), network()
    groups = fw.parameter_groups(model, rules)
    run(fw.AdamFW(groups, 0.05, constraint=fw.LinfBall(0.6)), 3)
    assert_identical(run(optimizer, 3), list(model.parameters()))
    assert len(optimizer.param_groups) == 1


@every_kind
def test_the_report_shows_the_rules(kind):
    _, optimizer = constrained(kind)
    run(optimizer, 2)
    rows = {row.name: row for row in fw.report(optimizer)}
    assert (rows["0.weight"].constraint, rows["1.weight"].rank) == (fw.NonNegative(), 4)
    assert 0.5 < rows["2.weight"].usage <= 1 + 1e-5 or kind == "SpectralFW"
    assert len(rows) == (6 if "FW" in kind else 5)


def test_a_frozen_weight_obeys_once_it_is_thawed_and_added():
    model = network()
    model[0].requires_grad_(False)
    optimizer = torch.optim.Adam(model[1:].parameters())
    fw.constrain(optimizer, model, {"*.weight": fw.NonNegative()})
    run(optimizer, 2)
    assert model[0].weight.min() < 0
    optimizer.add_param_group({"params": model[0].requires_grad_().parameters()})
    run(optimizer, 1)
    assert model[0].weight.min() == 0


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"Adagrad"}))  # its own state stays on the old ones
def test_a_rule_follows_a_swapped_parameter_but_not_a_flattened_one(kind):
    (model, optimizer), (_, expected), other = constrained(kind), constrained(kind), network()
    optimizer.state_dict()
    swaps = dict(zip(model.parameters(), other.parameters(), strict=True))
    for group in optimizer.param_groups:
        group["params"] = [swaps[param] for param in group["params"]]
    assert_identical(run(optimizer, 2), run(expected, 2))
    assert optimizer.state_dict()["state"].keys() == expected.state_dict()["state"].keys()
    optimizer.param_groups[0]["params"] = [torch.zeros(99)]
    with pytest.raises(ValueError, match=r"no longer holds 0.weight.*DeepSpeed.*FSDP2"):
        optimizer.step()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"0.weight": fw.Symmetric()}, r"parameter 0.weight of shape \(4, 3\).*square"),
        ({"0.weight": fw.Masked(torch.eye(4))}, r"parameter 0.weight.*mask"),
        ({"0.bias": fw.Simplex() & fw.Box(0, 0.2)}, r"parameter 0.bias.*is empty"),
        ({"0.bias": fw.Orthogonal()}, r"parameter 0.bias.*two dimensions"),
        ({"0.wieght": fw.NonNegative()}, "nearest names are 0.weight"),
        ({"2.*": fw.NonNegative()}, "names 2.weight, which Adam does not hold"),
        ({"0.weight": {"constraint": fw.NonNegative(), "lr": 1}}, r"cannot set \['lr'\]"),
        ({"0.weight": fw.Constraint()}, r"needs lmo\(\) or project\(\)"),
    ],
)
def test_a_bad_rule_is_refused_by_name_and_changes_nothing(rules, message):
    optimizer = torch.optim.Adam((model := network())[:2].parameters())
    before = copy.copy(vars(optimizer))
    with pytest.raises(ValueError, match=message):
        fw.constrain(optimizer, model, {"1.weight": fw.NonNegative(), **rules})
    assert vars(optimizer) == before
    assert run(optimizer, 1)[2].min() < 0


def test_a_second_rule_and_an_unfit_optimizer_are_refused():
    model, optimizer = constrained()
    with pytest.raises(ValueError, match=r"0.weight has the rule NonNegative\(\) already"):
        fw.constrain(optimizer, model, {"0.weight": fw.L2Ball(1)})
    with pytest.raises(ValueError, match="cannot serve LBFGS"):
        fw.constrain(torch.optim.LBFGS(model.parameters()), model, RULES)
    with pytest.raises(TypeError, match="got Sequential"):
        fw.constrain(model, optimizer, RULES)


@pytest.mark.parametrize(
    ("kind", "each"),
    [
        (fw.StochasticFW, fw.NonNegative()),
        (fw.SpectralFW, fw.NonNegative()),
        (fw.AdamFW, fw.UnitNorm(0)),
        (fw.DCFW, fw.Orthogonal()),
    ],
)
def test_an_optimizer_that_cannot_take_a_set_names_constrain(kind, each):
    with pytest.raises(ValueError, match=r"fw\.constrain"):
        kind([nn.Parameter(torch.eye(2))], constraint=each)


@pytest.mark.parametrize(
    "each",
    [
        *("NonNegative()", "L2Ball(1)", "UnitNorm(0)", "Orthogonal()", "Symmetric()"),
        *("SpectralBall(1, steps=5)", "PerSlice(L2Ball(1))", "NonNegative() & L2Ball(1)"),
    ],
)
@pytest.mark.parametrize("within", [0, 9])
def test_a_gpu_is_never_waited_for_and_more_layers_launch_no_more(each, within):
    calls = []
    for layers in (2, 20):
        with torch.device("meta"):
            model = nn.Sequential(*(nn.Linear(200, 200, bias=False) for _ in range(layers)))
        optimizer = torch.optim.AdamW(model.parameters(), foreach=True)
        fw.constrain(optimizer, model, {"*": each}, within=within)
        with torch.device("cpu"):  # for the counters of AdamW
            run(optimizer, 2)  # reading a meta tensor would raise
        with Watch() as watch:
            optimizer.step()
        assert not any("linalg" in name and "norm" not in name for name in watch.names)  # those wait on CUDA
        calls.append(watch.calls - watch.reads)  # AdamW reads its own counters, on the CPU
    assert calls[0] == calls[1]


def test_update_reads_the_options_that_are_off_under_a_rule_too():
    ends = []
    for foreach in (False, True):
        optimizer = fw.StochasticFW([x := nn.Parameter(torch.zeros(4))], constraint=None, foreach=foreach)
        fw.constrain(optimizer, x, fw.L2Ball(1))
        ends.append(run(optimizer, 2))
    torch.testing.assert_close(*ends)
