"""The length of `SpectralFW`'s steps goes by a parameter's start, and by how well its gradients agree."""

import copy
from collections import OrderedDict

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import parameter, run
from torch_fw.constraints._polar import polar_factor
from torch_fw.recipes.training.muon import MuonWithAdamW


def steps(model, given=lambda model: model, **options):
    """Return the length of each parameter's first step."""
    model = copy.deepcopy(model)
    before = [param.detach().clone() for param in model.parameters()]
    run(fw.SpectralFW(given(model), 1e-3, **options), 1)
    return torch.stack(
        [(new.detach() - old).norm() for new, old in zip(model.parameters(), before, strict=True)]
    )


def network(scale=1.0, change=lambda weight: weight, names=("fc1", "fc2", "head"), last=()):
    torch.manual_seed(0)
    layers = [nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 10)]
    for layer in layers[:2]:
        layer.weight.data = change(layer.weight.data) * scale
    return nn.Sequential(OrderedDict([*zip(names, layers, strict=True), *last]))


def as_if_trained(weight):
    return weight + torch.randn(64, 1) * torch.randn(64) / 20


def test_a_matrix_steps_by_a_share_of_its_first_size_within_limits():
    zero, tiny, small, usual, large, huge = (steps(network(each))[0] for each in (0, 0.01, 0.7, 0.9, 3, 9))
    assert float(small / usual) == pytest.approx(0.7 / 0.9, rel=0.02)
    assert float(zero / tiny) == pytest.approx(1, rel=0.02) == float(huge / large)
    assert 0 < zero < small


def test_two_spellings_of_a_network_get_the_same_steps():
    expected = steps(network())
    for found in (
        steps(network(names=("query_encoder", "norm", "predict"))),
        steps(network(last=[("relu", nn.ReLU())])),
        steps(network(), lambda model: model.named_parameters()),
    ):
        torch.testing.assert_close(found, expected)


def test_fresh_matrices_that_are_not_negative_are_not_taken_for_trained():
    torch.testing.assert_close(steps(network(change=torch.abs)), steps(network()), rtol=0.05, atol=0)


def test_a_trained_model_takes_shorter_steps_that_go_with_its_size_but_its_head_does_not():
    norm = [("norm", nn.LayerNorm(10))]
    fresh, trained, larger = (
        steps(network(last=norm)),
        *(steps(network(each, as_if_trained, last=norm)) for each in (1, 5)),
    )
    assert (trained[:4] < fresh[:4] / 2).all()
    assert trained[4] >= fresh[4]
    assert larger[0] > 5 * trained[0]


def test_a_network_with_biases_and_no_gains_takes_shorter_steps_however_its_norm_is_spelt():
    custom = nn.Module()
    custom.scale = nn.Parameter(torch.ones(10))
    bare, usual, found = (
        steps(network(last=each))[:6] for each in ([], [("n", nn.LayerNorm(10))], [("n", custom)])
    )
    assert (bare < 0.6 * usual).all()
    torch.testing.assert_close(found, usual)


def test_a_pace_can_be_given_and_the_report_shows_the_step():
    torch.testing.assert_close(steps(network(0.1), pace=3), 3 * steps(network(9), pace=1), rtol=0.1, atol=0)
    optimizer = fw.SpectralFW([x := nn.Parameter(torch.ones(100))], 1e-4, momentum=0, pace=2)
    before = x.detach().clone()
    moved = (run(optimizer, 1)[0] - before).norm() / before.norm()
    assert fw.report(optimizer)[0].step == pytest.approx(float(moved), rel=0.01)


def test_a_transposed_weight_is_measured_by_its_inputs():
    plain = nn.Sequential(nn.Linear(128, 96, bias=False), nn.Linear(96, 2))
    turned = nn.Sequential(pytest.importorskip("transformers.pytorch_utils").Conv1D(96, 128), plain[1])
    turned[0].weight.data = plain[0].weight.data.T.clone()
    assert float(steps(turned)[0] / steps(plain)[0]) == pytest.approx(1, rel=0.05)


def trained_loss(model, inputs, labels, count):
    optimizer = fw.SpectralFW(model)
    for step in range(count):
        for group in optimizer.param_groups:
            group["lr"] = 0.02 * min(1, 2 - 2 * step / count)
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(model(inputs), labels)).backward()
        optimizer.step()
    return loss, optimizer


def test_small_weights_under_relus_with_no_normalisation_learn():
    model = nn.Sequential(*(part for _ in range(4) for part in (nn.Linear(32, 32), nn.ReLU())))[:-1]
    for layer in model[::2]:
        nn.init.normal_(layer.weight, std=0.01), nn.init.zeros_(layer.bias)
    inputs = 0.25 * torch.randn(512, 32)
    assert trained_loss(model, inputs, inputs[:, :4].argmax(1), 150)[0] < 0.5  # a guess gives ln 4


def fitted(optimizer, loss, count):
    rates = [group["lr"] for group in optimizer.param_groups]
    for step in range(count):
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * min(1, 2 - 2 * step / count)
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
    return optimizer


@pytest.mark.parametrize("foreach", [False, True])
def test_a_probe_on_features_of_norm_one_is_level_with_tuned_adamw(foreach):
    centres, labels = torch.randn(10, 512), torch.arange(8000) % 10
    features = nn.functional.normalize(centres[labels] + 7 * torch.randn(8000, 512))

    def final(make):
        probe = nn.Linear(512, 10)

        def loss(step):
            batch = slice(step * 100 % 7000, step * 100 % 7000 + 100)
            return nn.functional.cross_entropy(probe(features[batch]), labels[batch])

        fitted(make(probe), loss, 400)
        return nn.functional.cross_entropy(probe(features[7000:]), labels[7000:])

    best = min(final(lambda probe, lr=lr: torch.optim.AdamW(probe.parameters(), lr)) for lr in (0.03, 0.1))
    assert final(lambda probe: fw.SpectralFW(probe, foreach=foreach)) < 1.1 * best


def test_a_head_that_separates_its_data_does_not_fill_its_set():
    inputs = nn.functional.normalize(torch.randn(64, 256))
    loss, optimizer = trained_loss(nn.Linear(256, 4), inputs, torch.arange(64) % 4, 900)
    assert loss < 0.05
    assert max(row.usage for row in fw.report(optimizer)) < 0.2


@pytest.mark.parametrize("at", [0, 1, 50])
def test_one_target_of_9999_does_no_more_harm_than_to_muon(at):
    def final(make, seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(8, 32), nn.LayerNorm(32), nn.ReLU(), nn.Linear(32, 1))

        def loss(step, count=64):
            x = torch.randn(count, 8)
            y = x[:, :1] * x[:, 1:2] + 0.3 * torch.randn(count, 1)
            y[0] = 9999 if step == at else y[0]
            return (model(x) - y).square().mean()

        fitted(make(model), loss, 400)
        return loss(-1, 4000)

    def muon(model):
        return MuonWithAdamW(model, [{"params": [*model.named_parameters()]}], 0.02, adamw_lr=0.01)

    ours, theirs = (sum(final(make, seed) for seed in range(3)) for make in (fw.SpectralFW, muon))
    assert ours < 1.05 * theirs


def first_paces(model, trains, given=lambda model: model):
    model = copy.deepcopy(model)
    for name, param in model.named_parameters():
        param.requires_grad_(trains(name))
    optimizer = fw.SpectralFW(given(model), 1e-3)

    def step():
        for param in model.parameters():
            param.grad = torch.randn_like(param) if param.requires_grad else None
        optimizer.step()
        states = {name: optimizer.state.get(param) for name, param in model.named_parameters()}
        return {name: float(state["pace"]) for name, state in states.items() if state}

    return model, step


def pretrained():
    model = network(1, as_if_trained, last=[("norm", nn.LayerNorm(64))])
    for vector in (model.fc1.bias, model.fc2.bias, model.norm.weight, model.norm.bias):
        vector.data += 0.01 * torch.randn(64)
        vector.data[0] += 1
    return model


@pytest.mark.parametrize("make", [network, lambda: network(last=[("norm", nn.LayerNorm(10))]), pretrained])
@pytest.mark.parametrize("early", ["bias", "fc2", "head"])
def test_the_pace_is_the_same_whichever_parameters_train_and_whenever_they_thaw(make, early):
    expected = first_paces(make(), lambda name: True)[1]()
    model, step = first_paces(make(), lambda name: early in name)
    assert step() == pytest.approx({name: pace for name, pace in expected.items() if early in name})
    model.requires_grad_()
    assert step() == pytest.approx(expected)


def test_a_layer_that_thaws_late_is_not_misled_by_what_the_others_have_learnt():
    expected = first_paces(network(), lambda name: True)[1]()
    model, step = first_paces(network(), lambda name: name != "fc1.bias")
    step()
    for layer in (model.fc1, model.fc2):
        layer.weight.data = as_if_trained(layer.weight.data)
    model.requires_grad_()
    assert step() == pytest.approx(expected)


def test_trained_gains_are_known_without_their_model():
    expected = first_paces(pretrained(), lambda name: True)[1]()
    found = first_paces(pretrained(), lambda name: True, lambda model: model.norm.parameters())[1]()
    assert found == {name: pace for name, pace in expected.items() if "norm" in name}


@pytest.mark.parametrize("kind", ["lazy", "sparse", "float8", "torchao"])
def test_a_frozen_weight_need_not_be_a_plain_tensor(kind):
    expected = first_paces(network(), lambda name: True)[1]()
    model, layer = network(), nn.LazyLinear(4, False) if kind == "lazy" else nn.Linear(32, 32, False)
    if kind == "torchao":
        quantization = pytest.importorskip("torchao.quantization")
        quantization.quantize_(layer, quantization.Int8WeightOnlyConfig())
    elif kind != "lazy":
        weight = layer.weight.data
        stored = weight.to_sparse() if kind == "sparse" else weight.to(torch.float8_e4m3fn)
        layer.weight = nn.Parameter(stored, requires_grad=False)
    optimizer = fw.SpectralFW(nn.ModuleDict({"frozen": layer, "model": model}))
    for param in model.parameters():
        param.grad = torch.randn_like(param)
    optimizer.step()
    assert {name: float(optimizer.state[p]["pace"]) for name, p in model.named_parameters()} == expected


def adapter(width):
    layers = nn.ModuleDict({"lora_A": nn.Linear(width, 8, False), "lora_B": nn.Linear(8, width, False)})
    nn.init.zeros_(layers.lora_B.weight)
    return layers


def test_adapters_on_a_trained_model_step_as_they_would_alone():
    (model := pretrained()).add_module("adapter", adapter(64))
    alone = first_paces(model.adapter, lambda name: True)[1]()
    found = first_paces(model, lambda name: "lora" in name)[1]()
    assert [*found.values()] == pytest.approx([*alone.values()])


def test_the_first_step_of_loras_product_does_not_grow_with_the_width():
    sizes = []
    for width in (64, 512, 4096):
        run(fw.SpectralFW(layers := adapter(width)), 1)
        sizes.append((layers.lora_B.weight @ layers.lora_A.weight).detach().norm())
    assert max(sizes) < 1.4 * min(sizes)


@pytest.mark.parametrize(("count", "share"), [(900, 1), (4000, 1 / 2), (10**6, 1 / 3)])
def test_steps_shorten_in_a_long_run(count, share):
    optimizer = fw.SpectralFW([x := parameter(9, scale=0)], 1e-4, momentum=0, pace=1)
    x.grad = torch.ones(9)
    optimizer.step()
    optimizer.state[x]["step"].fill_(count)
    optimizer.state[x]["grad_square"].fill_(9 * (1 - 0.999**count))
    before = x.detach().clone()
    optimizer.step()
    assert float((before - x.detach()).mean()) == pytest.approx(share * 0.5e-4, rel=1e-3)


@pytest.mark.parametrize("foreach", [False, True])
def test_and_the_average_lengthens_as_much(foreach):
    optimizer = fw.SpectralFW([x := parameter(9, scale=0)], momentum=0.81, foreach=foreach)
    run(optimizer, 1)
    optimizer.state[x]["step"].fill_(3999)
    optimizer.state[x]["momentum_buffer"].zero_()
    run(optimizer, 1)
    torch.testing.assert_close(optimizer.state[x]["momentum_buffer"], 0.1 * x.grad)


def test_a_gain_grows_on_a_gradient_that_is_mostly_noise():
    optimizer = fw.SpectralFW([gain := nn.Parameter(torch.ones(1000))])
    for _ in range(500):
        gain.grad = torch.randn(1000) - 0.02
        optimizer.step()
    assert gain.mean() > 1.01


def test_steps_are_long_where_gradients_agree():
    def length(gradient):
        optimizer = fw.SpectralFW([x := parameter(4000, scale=0)], 1e-4)
        for step in range(60):
            before, x.grad = x.detach().clone(), gradient(step)
            optimizer.step()
        return float((x.detach() - before).norm()), fw.report(optimizer)[0].step * float(x.detach().norm())

    noise, nominal = length(lambda _: torch.randn(4000))
    assert noise == pytest.approx(nominal, rel=0.05)
    assert (
        2 * length(lambda step: torch.ones(4000) * (-1) ** step)[0]
        < noise
        < length(lambda _: torch.ones(4000))[0] / 1.5
    )


@pytest.mark.parametrize("options", [{}, {"nesterov": False}, {"momentum": 0}, {"maximize": True}])
def test_entries_of_a_box_that_have_lost_their_gradient_only_shrink(options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 3)).double()
    optimizer, bias, head = fw.SpectralFW(model, 1e-3, pace=1, **options), model[0].bias, model[2].weight

    def step(alive):
        for param in model.parameters():
            param.grad = torch.ones_like(param)
        bias.grad[:2] *= alive
        head.grad[:, :2] *= alive
        optimizer.step()
        return [each.detach().clone() for each in (bias, head.T)]

    before = step(alive=1)
    for _ in range(20):
        after = step(alive=0)
    for start, end in zip(before, after, strict=True):
        kept = (end / start)[:2].flatten()
        assert kept.tolist() == pytest.approx([float(kept[0])] * len(kept), rel=1e-12)
        assert 0.99 < kept[0] < 1
        assert (end - start)[2:].abs().min() > 5e-4
    assert not options.get("momentum", 1) or optimizer.state[bias]["momentum_buffer"].all()


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_a_gradient_whose_square_is_out_of_range_does_no_lasting_harm(size):
    optimizer = fw.SpectralFW([x := parameter(9, scale=0)], momentum=0, pace=1)
    for gradient in (size, 1.0):
        before, x.grad = x.detach().clone(), torch.full((9,), gradient)
        optimizer.step()
        assert 0.009 < float((before - x.detach()).mean()) < 0.021


@pytest.mark.parametrize("shape", [(20, 30), (20, 50), (50, 20)])
def test_the_balanced_answer_is_its_formula(shape):
    direction = torch.randn(1, *shape, dtype=torch.float64) * torch.logspace(-1, 0, shape[0])[:, None]
    even = nn.functional.normalize(nn.functional.normalize(direction[0], dim=1), dim=0)
    u, sigma, vh = torch.linalg.svd(even, full_matrices=False)
    sigma /= (1.01 * sigma.square().norm()).sqrt()
    found = polar_factor(direction, 1.0, tol=1e-6, balanced=True)[0]
    torch.testing.assert_close(found, (u * (1 - sigma + 0.37 * sigma**3)) @ vh, atol=2e-3, rtol=0)


@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("steps", [1, 3, 5, 6])
@pytest.mark.parametrize("shape", [(16, 16), (8, 40), (40, 8)])
def test_it_is_a_member_and_descends_however_narrow_the_spectrum(shape, steps, bfloat16, monkeypatch):
    monkeypatch.setattr("torch_fw.constraints._polar._prefers_bfloat16", lambda *_: bfloat16)
    signs = torch.randn(200, shape[0], 1).sign() * torch.randn(200, 1, shape[1]).sign()
    directions = signs + torch.logspace(-4, 1, 200)[:, None, None] * torch.randn(200, *shape)
    answers = fw.SpectralBall(1, steps=steps).balanced_lmo_stack(directions)
    assert torch.linalg.matrix_norm(answers, 2).max() <= 1
    assert (directions * answers).sum((1, 2)).max() < 0
