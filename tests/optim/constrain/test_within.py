"""Weights reach their structure by step `within`, and nothing that is hidden until then gets lost."""

import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_fw as fw
from tests.optim.helpers import Watch, assert_identical, gradient, run, through_a_file
from tests.sets import SMALLER, Ellipsoid
from torch_fw.optim.choices import choices

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.filterwarnings("ignore:the run has ended")]
RULES = {
    "0.weight": fw.Sparse(0.8),
    "1.weight": fw.Sparse("2:4"),
    "2.weight": fw.LowRank(2),
    "3.weight": fw.Quantized(3),
    "4.weight": fw.Orthogonal(),
    "0.bias": fw.NonNegative(),
    "1.bias": fw.Simplex(),
}
KINDS = {
    "AdamW": lambda model: torch.optim.AdamW(model.parameters(), 0.02),
    "SGD": lambda model: torch.optim.SGD(model.parameters(), 0.02, momentum=0.9),
    "DCFW": lambda model: fw.DCFW(model.parameters(), 0.02, constraint=fw.LinfBall(1)),
    "SpectralFW": fw.SpectralFW,
}


def network(dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(*(nn.Linear(8, 8) for _ in range(5))).to(dtype)


def constrained(kind="AdamW", rules=RULES, within=6, model=None, **options):
    optimizer = KINDS[kind](model := model or network(**options))
    fw.constrain(optimizer, model, rules, within=within)
    return model, optimizer


def obeyed(model):
    return [each.contains(model.get_parameter(name)) for name, each in RULES.items()]


def set_rate(optimizer, lr):
    for group in optimizer.param_groups:
        group["lr"] = lr


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("stop", [3, 6, 8])
def test_the_rules_hold_from_that_step_and_a_run_resumes_bit_for_bit(kind, dtype, stop):
    model, optimizer = constrained(kind, dtype=dtype)
    for step in range(stop):
        run(optimizer, 1, step)
        assert all(obeyed(model)) if step >= 5 else step > 2 or not any(obeyed(model))
    other, resumed = constrained(kind, dtype=dtype, seed=1)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    other.load_state_dict(model.state_dict())
    twins = resumed, copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))
    assert_identical([run(twin, 4, stop) for twin in twins], [run(optimizer, 4, stop)] * 3)


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("within", [0, 7])
@pytest.mark.parametrize("structure", SMALLER, ids=repr)
def test_a_step_is_the_formula_and_weight_decay_acts_on_the_hidden_weights(structure, within):
    model, optimizer = constrained(rules={"0.weight": structure}, within=within, dtype=torch.float64)
    plain = torch.optim.AdamW([z := nn.Parameter(model[0].weight.detach().clone())], 0.02)
    for step in range(1, 11):
        run(optimizer, 1, step), run(plain, 1, step)
        blend = min(1, step / within) if within else 1
        pull = choices(structure).pull * blend / max(step, within) ** 0.5
        nearest = structure.retract_stack(z.detach()[None])[0]
        z.data += pull * (nearest - z.data)
        torch.testing.assert_close(model[0].weight, z + blend * (nearest - z))


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
@pytest.mark.parametrize(("within", "wait"), [(302, 3), (5003, 8)])
def test_a_long_run_renews_the_blend_every_few_steps_with_the_pulls_of_all(structure, within, wait):
    model, optimizer = constrained("SGD", {"0.weight": structure}, within, dtype=torch.float64)
    plain = torch.optim.SGD([z := nn.Parameter(model[0].weight.detach().clone())], 0.02, momentum=0.9)
    hidden, last = 0, 0
    for step in range(1, 21):
        run(optimizer, 1, step), run(plain, 1, step)
        if step % wait == within % wait:
            nearest = structure.retract_stack(z.detach()[None])[0]
            for _ in range(step - last):
                z.data += choices(structure).pull * step / within**1.5 * (nearest - z.data)
            hidden, last = step / within * (z.data - nearest), step
        torch.testing.assert_close(model[0].weight, z - hidden)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_between_renewals_a_run_resumes_bit_for_bit_and_loaded_weights_are_noticed(dtype):
    rules = {"0.weight": fw.Sparse(0.5)}
    (model, optimizer), (other, resumed) = (constrained("AdamW", rules, 300, dtype=dtype) for _ in range(2))
    run(optimizer, 295)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    other.load_state_dict(model.state_dict())
    assert_identical(run(resumed, 3, 295), run(optimizer, 3, 295))
    model[0].weight.data.copy_(loaded := fw.Sparse(0.5).project(network(dtype, seed=1)[0].weight))
    set_rate(optimizer, 0.0)
    assert torch.equal(run(optimizer, 2)[0], loaded)
    assert not optimizer.state_dict()["state"][0]["fw_to_hidden"].any()
    assert run(resumed, 2)[0].count_nonzero() == 32


def test_a_convex_set_is_reached_in_equal_parts_and_with_no_warning():
    nn.init.constant_((model := network())[0].weight, -4)
    set_rate(optimizer := constrained("SGD", {"0.weight": fw.NonNegative()}, 4, model)[1], 1e-9)
    seen = [float(run(optimizer, 1, step)[0].min()) for step in range(6)]
    assert seen == pytest.approx([-3, -2, -1, 0, 0, 0], abs=1e-6)


def test_steps_at_a_rate_of_zero_count_but_not_that_of_a_distributed_checkpoint():
    model, optimizer = constrained(within=2)
    set_rate(optimizer, 0.0)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    optimizer.step()
    assert_identical(model.state_dict(), network().state_dict())
    keys = [{at: set(state) for at, state in optimizer.state_dict()["state"].items()}]
    run(optimizer, 1)
    assert not any(obeyed(model))
    run(optimizer, 1)
    assert all(obeyed(model))
    set_rate(optimizer, 0.02), run(optimizer, 2)
    optional = {"fw_shown"}  # a distributed checkpoint that has it says so
    assert keys == [{at: set(state) - optional for at, state in optimizer.state_dict()["state"].items()}]


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
def test_without_within_a_group_whose_rate_is_zero_stays_as_it_is(structure):
    model = network()
    optimizer = torch.optim.AdamW(
        [{"params": model[0].parameters(), "lr": 0.0}, {"params": model[1].parameters()}]
    )
    fw.constrain(optimizer, model, {"[01].weight": structure})
    weights = run(optimizer, 2)
    assert torch.equal(weights[0], network()[0].weight)
    assert structure.contains(weights[2])
    set_rate(optimizer, 0.01)
    assert structure.contains(run(optimizer, 1)[0])


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("lr", [1e-4, 0.02], ids=["free", "pulled"])
@pytest.mark.parametrize("stop", [2, 10, 19, 22])
def test_a_distributed_checkpoint_from_any_step_resumes_bit_for_bit(stop, lr, dtype, tmp_path):
    def checkpoint(action, model, optimizer):
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        action(state, checkpoint_id=tmp_path)
        return {"model_state_dict": state["model"], "optim_state_dict": state["optimizer"]}

    (model, optimizer), (other, resumed) = (constrained(within=20, dtype=dtype, seed=seed) for seed in (0, 1))
    set_rate(optimizer, lr), run(optimizer, stop)
    checkpoint(dcp.save, model, optimizer)
    set_state_dict(other, resumed, **checkpoint(dcp.load, other, resumed))
    assert_identical(run(resumed, 24 - stop, stop), run(optimizer, 24 - stop, stop))


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("lost", ["exp_avg", "the whole parameter"])
def test_a_distributed_checkpoint_that_lacks_more_than_our_entries_still_fails(lost, tmp_path):
    model, optimizer = constrained()
    saved = copy.deepcopy(template := get_state_dict(model, optimizer)[1])
    saved["state"]["0.weight"].pop("exp_avg") if lost == "exp_avg" else saved["state"].pop("0.weight")
    dcp.save(saved, checkpoint_id=tmp_path)
    with pytest.raises(dcp.CheckpointException, match=r"Missing key .*0\.weight"):
        dcp.load(template, checkpoint_id=tmp_path)
    assert "fw_to_hidden" in template["state"]["0.weight"]


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_weight_that_trains_freely_is_neither_projected_nor_given_hidden_weights(dtype, monkeypatch):
    optimizer = constrained(rules={"*.weight": fw.Integers(4, 8)}, within=30, dtype=dtype)[1]
    plain = KINDS["AdamW"](network(dtype))
    for name in ("retract_stack", "project_stack"):
        monkeypatch.setattr(fw.Integers, name, None)
    monkeypatch.setattr("torch_fw.optim._fast.buckets.Bucket.stacked", None)
    set_rate(optimizer, 1e-4), set_rate(plain, 1e-4)
    assert_identical(run(optimizer, 29), run(plain, 29))


def test_a_set_whose_first_gradient_comes_after_that_step_is_not_approached_again():
    model, optimizer = constrained(rules={"0.bias": fw.NonNegative(), "1.bias": fw.Simplex()}, within=4)
    for step in range(4):
        model[0].bias.grad = gradient(model[0].bias, step)
        optimizer.step()
    assert all(fw.Simplex().contains(run(optimizer, 1, step)[3]) for step in range(3))


@pytest.mark.parametrize("steps_with_a_gradient", [(), (0,), (3,)])
def test_a_weight_that_seldom_has_a_gradient_is_on_time_and_a_frozen_one_stays(steps_with_a_gradient):
    model, optimizer = constrained()
    frozen = model[3].weight.requires_grad_(False).clone()
    for step in range(6):
        for name, param in model.named_parameters():
            given = name == "0.weight" or (step in steps_with_a_gradient and param.requires_grad)
            param.grad = gradient(param, step) if given else None
        optimizer.step()
    assert obeyed(model) == [name != "3.weight" for name in RULES]
    assert torch.equal(model[3].weight, frozen)


def test_a_structure_whose_first_gradient_comes_after_that_step_holds_at_once():
    model, optimizer = constrained(rules={"0.weight": fw.Sparse(0.5), "0.bias": fw.NonNegative()}, within=3)
    for step in range(5):
        model[0].bias.grad = gradient(model[0].bias, step)
        optimizer.step()
    assert run(optimizer, 1)[0].count_nonzero() == 32


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("through_data", [False, True])
def test_weights_that_are_loaded_replace_the_hidden_ones(dtype, through_data):
    model, optimizer = constrained(rules={"*.weight": fw.Sparse(0.5)}, dtype=dtype)
    run(optimizer, 7)
    loaded = fw.Sparse(0.5).project(network(dtype, seed=1)[0].weight)
    (model[0].weight.data if through_data else model[0].weight.detach()).copy_(loaded)
    set_rate(optimizer, 0.0)
    assert torch.equal(run(optimizer, 1)[0], loaded)


def test_a_centred_structure_is_that_of_the_change():
    rules = [fw.Rule("0.weight", fw.Sparse(0.75), centered=True)]
    optimizer = constrained(rules=rules, within=3)[1]
    assert (run(optimizer, 5)[0] != network()[0].weight).sum() == 16


def test_an_averaged_model_sees_the_weights_that_the_model_runs_with():
    (model, optimizer), seen = constrained(), []
    averaged = torch.optim.swa_utils.AveragedModel(model)
    for step in range(8):
        seen.append(run(optimizer, 1, step)[0])
        averaged.update_parameters(model)
    torch.testing.assert_close(averaged.module[0].weight, torch.stack(seen).mean(0))


def test_a_closure_sees_the_structure_and_a_tied_weight_steps_once():
    def train(how):
        model = network()
        model[1].weight = model[0].weight
        optimizer = constrained(rules={"1.weight": fw.Sparse(0.5)}, within=2, model=model)[1]

        def closure():
            optimizer.zero_grad()
            model(torch.eye(8)).square().sum().backward()

        for _ in range(4):
            how(optimizer, closure)
        return list(model.parameters())

    assert_identical(end := train(lambda o, c: o.step(c)), train(lambda o, c: (c(), o.step())))
    assert end[0].count_nonzero() == 32


@pytest.mark.filterwarnings("ignore:.*(left these whole|from_pretrained|pruned)")
@pytest.mark.parametrize(
    ("structure", "cut"),
    [
        (fw.Sparse(0.9), lambda model, spared: (fw.prune(model, 0.9, exclude=spared), model)[1]),
        (fw.Sparse("2:4"), lambda model, spared: (fw.prune(model, pattern="2:4", exclude=spared), model)[1]),
        (fw.LowRank(2), lambda model, spared: fw.factorize(model, rank=2, exclude=spared)),
    ],
    ids=["share", "2:4", "rank"],
)
@pytest.mark.parametrize("family", ["GPT2", "Mixtral", "convolutions"])
def test_a_cut_then_changes_no_output_however_the_layer_stores_its_weight(structure, cut, family):
    if family == "convolutions":
        model = nn.Sequential(nn.Conv1d(8, 12, 3), nn.ConvTranspose1d(12, 6, 3), nn.Conv1d(6, 1, 1))
        inputs, patterns = torch.randn(2, 8, 5), ["[01].weight"]
    else:
        transformers = pytest.importorskip("transformers")
        sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 9}
        more = {"intermediate_size": 8, "num_key_value_heads": 2, "num_local_experts": 3}
        config = getattr(transformers, f"{family}Config")(**sizes, **more, bos_token_id=0, eos_token_id=0)
        model, inputs = transformers.AutoModelForCausalLM.from_config(config), torch.arange(9)[None]
        patterns = ["*.c_*.weight"] if family == "GPT2" else ["*_proj*"]
    run(optimizer := constrained(rules=dict.fromkeys(patterns, structure), within=2, model=model)[1], 3)
    spared = dict(model.named_parameters()).keys() - {row.name for row in fw.report(optimizer)}
    after = cut(copy.deepcopy(model).eval(), list(spared))(inputs)
    torch.testing.assert_close(after[0], model.eval()(inputs)[0])


def test_the_report_shows_how_far_each_weight_is():
    model, optimizer = constrained()
    run(optimizer, 2)
    sizes = model[0].weight.detach().flatten().square().sort().values
    assert fw.report(optimizer)[0].distance == pytest.approx(float(sizes[:52].sum() / sizes.sum()) ** 0.5)
    run(optimizer, 4)
    assert [row.distance for row in fw.report(optimizer)] == [0] * len(RULES)
    assert "distance" in repr(fw.report(optimizer))


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
@pytest.mark.parametrize("within", [0, 19], ids=["after within", "before its last 16 steps"])
def test_a_step_reads_nothing_back_and_keeps_one_more_copy(structure, within, device):
    model = network().to("meta")
    optimizer = constrained("SGD", {"*.weight": structure}, within, model)[1]
    run(optimizer, 2)
    with Watch() as watch:
        optimizer.step()
    assert watch.reads == 0
    kept = optimizer._fw_rules.keeper.state[model[0].weight]
    assert {name: each.numel() for name, each in kept.items()} == {"step": 1, "to_hidden": 64, "shown": 16}


@pytest.mark.parametrize(
    ("structure", "within", "cause"),
    [
        ("Sparse(1.5)", 5, "share of at least 0 and below 1.* got 1.5"),
        (fw.Sparse("2:3"), 5, "multiple of 3"),
        (fw.LowRank(9), 5, "smaller side is at least 9"),
        (fw.Sparse(0.5), -1, "within must be .* got -1"),
        (fw.Sparse(0.5), 0.8, "within must be .* got 0.8"),
        (Ellipsoid(), 5, "needs project"),
    ],
)
def test_what_cannot_be_reached_is_refused_by_name(structure, within, cause):
    with pytest.raises(ValueError, match=f"0.weight.*{cause}"):
        constrained(rules={"0.weight": structure}, within=within)


@pytest.mark.parametrize("levels", [2, 3, 16, 128])
def test_trained_levels_are_integers_times_a_scale_for_each_row(levels):
    weight = run(constrained(rules={"0.weight": fw.Quantized(levels)}, within=3)[1], 3)[0]
    integers = weight / weight.abs().amax(1, keepdim=True) * (levels - 1)
    torch.testing.assert_close(integers, integers.round(), atol=1e-4, rtol=0)
    assert set((integers.round() % 2).flatten().tolist()) == {(levels - 1) % 2}


def test_a_gradient_that_is_not_finite_shows_and_new_weights_recover_from_it():
    model, optimizer = constrained("SGD")
    run(optimizer, 7)
    saved = copy.deepcopy(model.state_dict())
    for param in model.parameters():
        param.grad.view(-1)[0] = torch.nan
    optimizer.step()
    assert all(param.isnan().any() for param in model.parameters())
    model.load_state_dict(saved)
    for state in optimizer.state.values():
        state["momentum_buffer"].zero_()
    assert all(each.isfinite().all() for each in run(optimizer, 1)[::2])
