"""The weights that a user ends with have their structure, or else the user is told."""

import copy

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

import torch_fw as fw
from tests.optim.helpers import assert_identical, run
from tests.sets import SMALLER

GRID = fw.Integers(4, 8)


def levels(weight, group=8):
    """Return the most distinct values in any group of inputs."""
    return max(len(each.unique()) for each in weight.detach().reshape(-1, group))


def on_grid(weight, bits=4, group=8):
    """Tell by the runtimes' rule, and not by our own code."""
    groups = weight.detach().reshape(-1, group)
    scales = (groups.gather(1, groups.abs().argmax(1, keepdim=True)) / -(2 ** (bits - 1))).half().float()
    return torch.equal((groups / scales).nan_to_num().round() * scales, groups)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(32, 32), nn.BatchNorm1d(32), nn.Tanh(), nn.Linear(32, 8))


def data():
    return list((torch.randn(512, 8) @ (torch.randn(8, 32) * torch.randn(32).exp())).split(64))


def noisy_loss(model):
    return lambda batch: ((outputs := model(batch)) * torch.randn_like(outputs)).mean()


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize(
    "rule",
    [fw.Rule(nn.Linear, each) for each in (*SMALLER, fw.Integers(4, None))]
    + [fw.Rule(nn.Linear, fw.Sparse(0.7), joint=True)],
    ids=lambda rule: f"{rule.constraint!r} {rule.joint}",
)
def test_batches_keep_a_frozen_models_outputs_better_than_the_projection(rule):
    model, batches = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32)).requires_grad_(False), data()
    expected = model(inputs := torch.cat(batches))
    fw.project(plain := copy.deepcopy(model), rule)
    fw.project(model, rule, batches=iter(batches), loss=noisy_loss(model))
    weights = [layer.weight for layer in model]
    assert all(map(rule.constraint.contains, [torch.cat(weights)] if rule.joint else weights))
    assert (model(inputs) - expected).norm() < 0.8 * (plain(inputs) - expected).norm()


def test_it_is_the_jump_of_a_training_at_a_rate_of_zero():
    trained, projected, batches = network(), network(), data()
    fw.constrain(optimizer := torch.optim.SGD(trained.parameters(), 0), trained, {nn.Linear: GRID}, within=8)
    for batch in batches:
        optimizer.zero_grad()
        trained(batch).square().mean().backward()
        optimizer.step()
    fw.project(projected, {nn.Linear: GRID}, batches=batches, loss=lambda x: projected(x).square().mean())
    assert_identical(list(projected.parameters()), list(trained.parameters()))


def state_of(model):
    flags = [(each.requires_grad, id(each.grad)) for each in model.parameters()]
    return flags, [each.training for each in model.modules()], [each.tolist() for each in model.buffers()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_only_the_weights_change_and_progress_is_shown(dtype, capsys):
    model, batches = network().to(dtype), [each.to(dtype) for each in data()]
    model(batches[0]).sum().backward()
    model[0].requires_grad_(False)
    before, grad = state_of(model), model[3].weight.grad.clone()
    with torch.no_grad():
        fw.project(model, {nn.Linear: fw.Integers(2, 32)}, batches=batches, loss=noisy_loss(model))
    assert state_of(model) == before
    assert torch.equal(model[3].weight.grad, grad)
    assert levels(model[0].weight, 32) == levels(model[3].weight, 32) == 4
    assert "batch 8" in capsys.readouterr().err


class Interrupts(fw.Constraint):
    convex = False

    def project(self, x):
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"batches": []}, ValueError, "batches is empty"),
        ({"batches": torch.ones(4, 32)}, ValueError, "list or loader"),
        ({"loss": None}, ValueError, "or else neither"),
        ({"loss": lambda batch: batch.sum()}, ValueError, "no finite gradient in batch 1"),
        ({"batches": [torch.randn(4, 32), torch.ones(4, 32) / 0]}, ValueError, "gradient in batch 2"),
        ({"batches": [torch.randn(4, 32), torch.ones(4, 3)]}, RuntimeError, "shapes"),
        ({"rules": {nn.Linear: GRID, "3.bias": Interrupts()}}, KeyboardInterrupt, None),
    ],
    ids=range(7),
)
def test_a_call_that_fails_changes_nothing(change, error, cause):
    model = network().requires_grad_(False)
    before, given = (
        state_of(model),
        {"rules": {nn.Linear: GRID}, "batches": data(), "loss": noisy_loss(model)},
    )
    with pytest.raises(error, match=cause):
        fw.project(model, **given | change)
    assert state_of(model) == before
    assert_identical(model.state_dict(), network().state_dict())


def language_model(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 32}
    more = {
        "intermediate_size": 24,
        "num_key_value_heads": 2,
        "num_local_experts": 4,
        "num_experts_per_tok": 2,
    }
    more |= {"moe_intermediate_size": 24, "head_dim": 8} if family == "Qwen3Moe" else {}
    return transformers.AutoModelForCausalLM.from_config(
        getattr(transformers, f"{family}Config")(**sizes, **more)
    )


@pytest.mark.parametrize("trains", [False, True])
@pytest.mark.parametrize("family", ["GPT2", "Mixtral", "Qwen3Moe"])
def test_linear_reaches_every_linear_map_of_a_saved_model(family, trains, tmp_path):
    model = language_model(family)
    if trains:
        fw.constrain(optimizer := torch.optim.AdamW(model.parameters()), model, {nn.Linear: GRID}, within=2)
        run(optimizer, 2)
    else:
        batches = torch.randint(32, (2, 2, 6)).unbind()
        fw.project(model, {nn.Linear: GRID}, batches=batches, loss=lambda x: model(x, labels=x).loss)
    model.save_pretrained(tmp_path)
    saved = pytest.importorskip("safetensors.torch").load_file(tmp_path / "model.safetensors")
    dense = [name for name, w in saved.items() if w.ndim > 1 and not on_grid(w.T if ".c_" in name else w)]
    assert sorted(name.split(".")[-2] for name in dense) in (["wpe"], ["embed_tokens", "gate"])  # a router


def test_experts_that_lie_end_to_end_in_one_matrix_are_not_passed_over():
    experts = nn.ParameterDict({"w1": torch.randn(32, 8)})
    model = nn.Sequential(nn.Linear(8, 8), nn.ModuleDict({"experts": experts}))
    with pytest.raises(ValueError, match=r"1\.experts\.w1 is not known: give them a rule by name"):
        fw.project(model, {nn.Linear: GRID})
    fw.project(model, {nn.Linear: GRID, "*.w1": GRID})
    assert on_grid(experts["w1"])


def test_an_adapted_model_is_refused_and_its_merge_takes_the_grid():
    peft = pytest.importorskip("peft")
    model = peft.get_peft_model(network(), peft.LoraConfig(target_modules=["0"], init_lora_weights=False))
    with pytest.raises(ValueError, match=r"merge_and_unload.*fw\.project"):
        fw.constrain(torch.optim.AdamW(model.parameters()), model, {nn.Linear: GRID}, within=5)
    with pytest.raises(ValueError, match="merge_and_unload"):
        fw.project(model, {nn.Linear: GRID})
    fw.project(merged := model.merge_and_unload(), {nn.Linear: GRID}, batches=data(), loss=noisy_loss(merged))
    assert on_grid(merged[0].weight)
    assert on_grid(merged[3].weight)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("holds_all", [False, True])
def test_frozen_weights_are_named_unless_they_have_their_structure(holds_all):
    def constrained(rules):
        params = [each for each in model.parameters() if holds_all or each.requires_grad]
        fw.constrain(optimizer := torch.optim.AdamW(params), model, rules)
        model(torch.randn(4, 32)).square().sum().backward()
        optimizer.step()
        return {row.name: row.distance for row in fw.report(optimizer)}

    (model := network())[0].requires_grad_(False)
    with pytest.raises(ValueError, match=r"all the weights .* frozen \(0\.weight\).*merge.*fw\.project"):
        constrained({"0.weight": GRID})
    with pytest.warns(UserWarning, match=r"frozen weights do not take their structure \(0\.weight\)"):
        distances = constrained({nn.Linear: GRID})
    assert distances["0.weight"] > 0.01 > distances["3.weight"]
    fw.project(model, {"0.weight": GRID})
    model[1].requires_grad_(False)  # a gain, which the pattern spares
    constrained({"*.weight": GRID})
    assert on_grid(model[0].weight)


def test_names_are_those_of_the_state_dict():
    model = nn.Sequential(*(nn.ModuleDict({"mlp": nn.Sequential(nn.Linear(8, 8))}) for _ in range(2)))
    model[1]["mlp"] = checkpoint_wrapper(model[1]["mlp"])
    fw.project(model, {"*.mlp.0.weight": GRID})
    assert [on_grid(model.state_dict()[f"{at}.mlp.0.weight"]) for at in "01"] == [True, True]


def test_with_no_gradient_or_uncorrelated_inputs_the_jump_loses_nothing_to_the_projection():
    layer = nn.Linear(4, 1)
    layer.weight.data = torch.tensor([[10.0, 9, 8, 7]])
    fw.project(layer, {"weight": fw.Sparse("2:4")}, batches=[torch.zeros(4)], loss=lambda x: layer(x).sum())
    assert layer.weight.tolist() == [[10, 9, 0, 0]]
    layer = nn.Linear(32, 32, bias=False)
    dense = layer.weight.detach().clone()
    fw.project(layer, fw.Sparse("2:4"), batches=[torch.eye(32)], loss=lambda x: layer(x).trace())
    least = dense.square().view(-1, 4).sort().values[:, :2].sum()
    assert (layer.weight - dense).square().sum() <= 1.0001 * least


@pytest.mark.parametrize(
    ("structure", "taps"), [(fw.Quantized(3), [1, -1]), (fw.Integers(2, None), [1, -0.5])]
)
def test_each_group_of_a_transposed_convolution_has_its_own_outputs(structure, taps):
    layer, weight = (
        nn.ConvTranspose1d(2, 2, 2, groups=2),
        torch.tensor([[[1]], [[0.125]]]) * torch.tensor(taps),
    )
    layer.weight.data.copy_(weight)
    fw.project(layer, {"weight": structure})
    assert torch.equal(layer.weight, weight)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.inner, self.outer = nn.Linear(4, 16), nn.Linear(16, 16), nn.Linear(16, 16)
        self.head = nn.Linear(16, 2)

    def forward(self, x):
        x = self.first(x).relu()
        return self.head(x + self.outer(self.inner(x).relu()))


@pytest.mark.filterwarnings("ignore:prune_filters left")
def test_cutting_zero_filters_along_a_residual_path_changes_no_output():
    model, inputs = Residual(), torch.randn(9, 4)
    fw.project(model, {"head.*": None, nn.Linear: fw.Sparse(0.5, block="outputs")})
    narrow = fw.prune_filters(model, 0.5)
    torch.testing.assert_close(narrow(inputs), model(inputs))
    assert narrow.inner.out_features == 8 < narrow.outer.out_features < 16


def test_norms_that_are_declared_before_their_layers_are_refused():
    parts = {
        "bn1": nn.BatchNorm1d(4),
        "fc1": nn.Linear(4, 4),
        "bn2": nn.BatchNorm1d(4),
        "fc2": nn.Linear(4, 4),
    }
    model, rules = nn.ModuleDict(parts), {nn.Linear: fw.Sparse(0.5, block="outputs")}
    with pytest.raises(ValueError, match=r"bn1\.weight is declared before"):
        fw.project(model, rules)
    fw.project(model, {"bn*": None} | rules)
    assert [int(each.weight.count_nonzero()) for each in parts.values()] == [4, 8, 4, 8]


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_weights_whose_scale_float16_cannot_hold_are_refused(size):
    (layer := nn.Linear(32, 2)).weight.data.normal_(0, size)
    grid, optimizer = fw.Integers(8, 32), torch.optim.SGD(layer.parameters())
    for call in (grid.project, grid.encode, lambda _: fw.constrain(optimizer, layer, {"weight": grid})):
        with pytest.raises(ValueError, match="float16 cannot hold"):
            call(layer.weight)


def test_many_levels_are_as_near_as_rounding_by_hand_and_keep_a_member():
    x, structure = torch.randn(16, 600), fw.Quantized(255)
    spacing = x.abs().amax(1, keepdim=True) / 127
    assert (structure.project(x) - x).norm() <= ((x / spacing).round() * spacing - x).norm()
    member = torch.randint(-100, 101, (4, 50)) / 64
    assert torch.equal(structure.project(member), member)


def test_one_scale_for_each_output_takes_any_number_of_inputs():
    grid, x = fw.parse_constraint(repr(fw.Integers(8, None))), torch.randn(5, 3, 7, 7)
    integers, scales = grid.encode(weight := grid.project(x))
    assert torch.equal(integers * scales.float()[..., None, None], weight)
    assert on_grid(weight, 8, 147)
    assert (weight - x).abs().max() < x.abs().max() / 100


@pytest.mark.parametrize("joint", [False, True])
def test_a_relative_sphere_is_refused_for_zeros(joint):
    nn.init.zeros_((layer := nn.Linear(3, 3)).bias)
    with pytest.raises(ValueError, match=r"bias.*it is zero"):
        fw.project(layer, fw.Rule("bias", fw.Sphere(1), relative=1, joint=joint))
    fw.project(layer, fw.Rule("bias", fw.L2Ball(1), relative=1, joint=joint))
    assert not layer.bias.any()
