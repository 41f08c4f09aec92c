"""Weights that take short steps train freely, and take their structure in the metric of their gradients."""

import copy

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, run, through_a_file
from tests.sets import SMALLER
from torch_fw.constraints.metric import Metric

pytestmark = pytest.mark.usefixtures("device")


def tuned(rules, within, model=None, lr=1e-4, dtype=torch.float32):
    torch.manual_seed(0)
    model = model or nn.Sequential(nn.Linear(16, 24), nn.Linear(24, 8)).to(dtype)
    fw.constrain(optimizer := torch.optim.AdamW(model.parameters(), lr), model, rules, within=within)
    return model, optimizer


@pytest.mark.usefixtures("either_ways")
@pytest.mark.parametrize("structure", SMALLER, ids=repr)
def test_training_is_free_until_that_step_which_goes_by_the_last_sixteen_gradients(structure):
    (model, optimizer), (_, plain) = (tuned({"0.weight": each}, 20) for each in (structure, None))
    assert_identical(run(optimizer, 19), run(plain, 19))
    dense, metric = run(plain, 1, 19)[0], Metric(structure, (24, 16))
    gram = sum(metric.gram(gradient(dense, step), 16) for step in range(4, 20))
    expected = structure.retract_stack(metric.nearest(dense[None], gram, 16))[0]
    torch.testing.assert_close(run(optimizer, 1, 19)[0], expected)
    assert "fw_gram" not in optimizer.state_dict()["state"][0]
    run(optimizer, 2, 20)
    assert structure.contains(model[0].weight)


@pytest.mark.parametrize("structure", SMALLER, ids=repr)
def test_a_trained_layer_loses_less_than_by_projecting(structure):
    inputs = torch.randn(512, 8) @ (torch.randn(8, 32) * torch.randn(32).exp())
    targets = (model := nn.Linear(32, 32))(inputs).detach()
    fw.project(projected := copy.deepcopy(model), {nn.Linear: structure})
    optimizer = tuned({nn.Linear: structure}, 8, model, lr=1e-6)[1]
    for batch in torch.arange(512).chunk(8):
        optimizer.zero_grad()
        (model(inputs[batch]) - targets[batch] + torch.randn(64, 32)).square().mean().backward()
        optimizer.step()
    assert (model(inputs) - targets).norm() < 0.7 * (projected(inputs) - targets).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("stop", [3, 6])
def test_a_run_resumes_bit_for_bit_while_it_gathers_the_metric(dtype, stop):
    (model, optimizer), (other, resumed) = (
        tuned({nn.Linear: fw.Integers(4, 8)}, 6, dtype=dtype) for _ in range(2)
    )
    run(optimizer, stop)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    other.load_state_dict(model.state_dict())
    assert_identical(run(resumed, 4, stop), weights := run(optimizer, 4, stop))
    integers, scales = fw.Integers(4, 8).encode(weights[0])
    assert torch.equal((integers * scales.float().repeat_interleave(8, 1)).to(dtype), weights[0])


def test_each_weight_goes_its_own_way_and_one_that_is_pulled_keeps_no_metric():
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    model[1].weight.data.mul_(1e-3)  # beside these weights the steps are long
    optimizer = tuned({nn.Linear: fw.Sparse(0.5)}, 10, model)[1]
    run(optimizer, 5)
    states = optimizer.state_dict()["state"]
    assert [("fw_gram" in states[at], bool(states[at]["fw_to_hidden"].any())) for at in (0, 2)] == [
        (True, False),
        (False, True),
    ]
    assert [int(each.count_nonzero()) for each in run(optimizer, 5, 5)[::2]] == [32, 32]


@pytest.mark.usefixtures("either_ways")
def test_a_pruned_layer_is_only_projected_until_a_step_is_long():
    (model, optimizer), structure = tuned({"0.weight": fw.Sparse(0.5)}, 3), fw.Sparse(0.5)
    run(optimizer, 3)
    plain = torch.optim.AdamW(copy.deepcopy(model).parameters())
    plain.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert torch.equal(run(optimizer, 1, 3)[0], structure.project(run(plain, 1, 3)[0]))
    assert not optimizer.state_dict()["state"][0]["fw_to_hidden"].any()
    optimizer.param_groups[0]["lr"] = 0.1
    run(optimizer, 1, 4)
    assert optimizer.state_dict()["state"][0]["fw_to_hidden"].any()
    assert structure.contains(model[0].weight)


def test_a_warm_up_only_delays_the_pull_and_a_falling_rate_does_not_end_it():
    optimizer, hidden = tuned({"0.weight": fw.Quantized(3)}, 30)[1], []
    for step, lr in enumerate([1e-5, 1e-5, 0.05, 1e-5, 0.0]):
        optimizer.param_groups[0]["lr"] = lr
        run(optimizer, 1, step)
        hidden.append(bool(optimizer.state_dict()["state"][0]["fw_to_hidden"].any()))
    assert hidden == [False, False, True, True, True]


@pytest.mark.parametrize("family", ["GPT2", "Llama", "Mixtral"])
@pytest.mark.parametrize("masked", [False, True])
def test_groups_run_along_the_inputs_however_a_model_stores_or_ties_them(family, masked):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 9}
    more = {"intermediate_size": 24, "num_key_value_heads": 2, "num_local_experts": 3}
    config = getattr(transformers, f"{family}Config")(**sizes, **more, tie_word_embeddings=True)
    model, grid = transformers.AutoModelForCausalLM.from_config(config), fw.Integers(3, 8)
    weights = {name: param for name, param in model.named_parameters() if param.ndim > 1}
    masks = {name: torch.rand(param.shape) < 0.7 + (not masked) for name, param in weights.items()}
    rules = {name: fw.Masked(mask) & grid for name, mask in masks.items()} if masked else {nn.Module: grid}
    run(tuned(rules, 2, model)[1], 3)
    for name, param in weights.items():
        assert grid.contains((param.T if ".c_" in name else param).flatten(0, -2)), name
        assert not param[~masks[name]].any()


def test_a_class_means_the_matrices_of_such_layers():
    model = nn.ModuleDict(
        {"table": nn.Embedding(4, 8), "attention": nn.MultiheadAttention(8, 2), "head": nn.Linear(8, 4)}
    )

    def names(*rules):
        return [
            group["param_names"] for group in fw.parameter_groups(model, [(each, None) for each in rules])
        ]

    assert names(nn.Linear)[0] == ["attention.in_proj_weight", "attention.out_proj.weight", "head.weight"]
    assert names(nn.MultiheadAttention, nn.Linear)[:2] == [
        ["attention.in_proj_weight", "attention.out_proj.weight"],
        ["head.weight"],
    ]
    assert fw.parameter_groups(nn.LazyLinear(3), {nn.Linear: None})[0]["param_names"] == ["weight"]


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({nn.Linear: fw.Integers(4, 16)}, r"1\.weight .* multiple of 16"),
        ({nn.Conv2d: fw.Integers(4, 8)}, "no Conv2d with a weight matrix"),
        ({int: fw.Integers(4, 8)}, "a layer's class"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(rules, cause):
    with pytest.raises(ValueError, match=cause):
        tuned(rules, 5)


def test_a_class_does_not_pass_over_a_parametrised_layer():
    model = nn.Sequential(nn.Linear(8, 8), nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)))
    with pytest.raises(ValueError, match=r"cannot hold for 1\.weight"):
        tuned({nn.Linear: fw.Integers(4, 8)}, 5, model)


def test_a_second_rule_after_none_is_told_to_remove_that_one():
    optimizer = fw.DCFW((model := nn.Linear(8, 8)).parameters(), constraint=fw.LinfBall(1))
    fw.constrain(optimizer, model, {"weight": None})
    with pytest.raises(ValueError, match=r"has the rule None already.*remove\(\) that one first"):
        fw.constrain(optimizer, model, {nn.Linear: fw.Integers(4, 8)})
