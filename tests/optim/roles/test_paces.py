"""The length of `SpectralFW`'s steps goes by a parameter's start, and by how well its gradients agree."""

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import parameter, run
from torch_fw.constraints._polar import polar_factor


def first_step(model, weight=lambda model: next(model.parameters()), beside=lambda: nn.Embedding(2, 2)):
    """Return the spectral norm of the change in a weight. A table `beside` it makes a language model."""
    before = weight(model).detach().clone()
    run(fw.SpectralFW(nn.Sequential(model, beside(), nn.Linear(1, 1)), 1e-3), 1)
    return float(torch.linalg.matrix_norm((weight(model).detach() - before).flatten(1), 2))


def linear(inputs=64, outputs=64, scale=1.0):
    torch.manual_seed(0)
    layer = nn.Linear(inputs, outputs, bias=False)
    layer.weight.data *= scale
    return layer


@pytest.mark.parametrize(("scale", "ratio"), [(0.25, 1 / 8), (1e-6, 0.2**1.5), (0, 1), (2.5, 1)])
def test_a_matrix_that_starts_small_takes_short_steps(scale, ratio):
    assert first_step(linear(scale=scale)) / first_step(linear()) == pytest.approx(ratio, rel=0.05)


class Attention(nn.Identity):
    pass


class Normalize(nn.Identity):
    """Scales the pictures, and frees no layer's scale."""


@pytest.mark.parametrize(
    ("beside", "ratio"),
    [
        (lambda: nn.LayerNorm(64), 0.5),
        (lambda: nn.GroupNorm(1, 64, affine=False), 0.5),
        (lambda: nn.BatchNorm1d(64), 1 / 8),
        (nn.Flatten, 0.25),
        (Normalize, 0.25),
        (Attention, 1 / 8),
        (lambda: nn.ModuleDict({"to_qkv": linear()}), 1 / 8),
        (lambda: nn.MultiheadAttention(8, 2).requires_grad_(False), 1 / 8),
        (lambda: nn.GRU(8, 8), 1 / 8),
    ],
)
def test_but_not_in_a_perceptron(beside, ratio):
    found = first_step(linear(scale=0.25), beside=beside) / first_step(linear())
    assert found == pytest.approx(ratio, rel=0.05)


@pytest.mark.parametrize("groups", [1, 32])
def test_nor_does_a_small_filter_unless_it_has_been_trained(groups):
    def step(scale, lift=0):
        torch.manual_seed(0)
        layer = nn.Conv2d(32, 32, 3, groups=groups)
        layer.weight.data.add_(lift * layer.weight.data.std()).mul_(scale)
        return first_step(layer, beside=lambda: nn.GroupNorm(1, 32))

    assert step(0.1) == pytest.approx(step(1), rel=0.05)
    assert step(0.1, lift=1) == pytest.approx(2 * 0.2**1.5 * step(1), rel=0.05)


def test_small_weights_under_relus_with_no_normalisation_learn():
    torch.manual_seed(0)
    model = nn.Sequential(*(part for _ in range(4) for part in (nn.Linear(32, 32), nn.ReLU())))[:-1]
    for layer in model[::2]:
        nn.init.normal_(layer.weight, std=0.01), nn.init.zeros_(layer.bias)
    optimizer = fw.SpectralFW(model)
    for inputs in 0.25 * torch.randn(150, 64, 32):
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(model(inputs), inputs[:, :4].argmax(1))).backward()
        optimizer.step()
    assert loss < 0.5  # a guess gives ln 4


@pytest.mark.parametrize(("layers", "head", "bias"), [(1, 1, 1), (2, 0.5, 0.1)])
def test_with_no_normalisation_the_head_and_biases_are_slow_but_for_a_single_layer(layers, head, bias):
    model = nn.Sequential(*(nn.Linear(16, 16) for _ in range(layers)))
    run(optimizer := fw.SpectralFW(model), 1)
    paces = [float(optimizer.state[param]["pace"]) for param in model[-1].parameters()]
    assert paces == pytest.approx([head, bias])


@pytest.mark.parametrize("norm", [nn.Identity, nn.LayerNorm, nn.BatchNorm1d])
def test_a_relu_slows_the_head_before_it_and_no_other_layer(norm):
    def paces(*last):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(16, 16), nn.ReLU(), norm(16), nn.Linear(16, 4), *last)
        run(optimizer := fw.SpectralFW(model), 1)
        return {name: float(optimizer.state[param]["pace"]) for name, param in model.named_parameters()}

    assert paces()["3.weight"] >= 0.5
    assert paces(nn.ReLU()) == paces() | {"3.weight": 1 / 16}


@pytest.mark.parametrize("options", [{}, {"nesterov": False}, {"momentum": 0}, {"maximize": True}])
def test_entries_of_a_box_that_have_lost_their_gradient_only_shrink(options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 3)).double()
    optimizer, bias, head = fw.SpectralFW(model, 1e-3, **options), model[0].bias, model[2].weight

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


@pytest.mark.parametrize(("between", "radius"), [(nn.ReLU(), 30), (nn.LayerNorm(64), 60)])
def test_with_no_normalisation_the_sets_are_half_as_wide(between, radius):
    optimizer = fw.SpectralFW(nn.Sequential(linear(), between, linear(64, 2)))
    assert optimizer.param_groups[0]["constraint"].radius == radius


def test_a_model_that_has_been_trained_takes_short_steps():
    fresh, trained = (nn.Sequential(linear(), nn.LayerNorm(64)) for _ in range(2))
    trained[0].weight.data += 0.05
    assert first_step(trained) < 0.5 * first_step(fresh)
    assert trained[1].bias.abs().max() < 0.5 * fresh[1].bias.abs().min()


def test_its_steps_go_with_the_size_of_its_weights():
    small, large = linear(), linear()
    small.weight.data += 0.05
    large.weight.data = 3 * small.weight.data
    assert first_step(large) / first_step(small) == pytest.approx(3, rel=0.05)


def test_its_filters_take_short_steps_its_biases_and_tables_shorter_ones_but_its_head_does_not():
    def steps(lift):
        torch.manual_seed(0)
        model = nn.ModuleDict({"patches": nn.Conv2d(3, 64, 4), "dense": linear(), "head": linear(64, 10)})
        model.table = nn.Embedding(2, 2)
        model.dense.weight.data += lift
        weights = [model.patches.weight, model.patches.bias, model.table.weight, model.head.weight]
        before = [each.detach().clone() for each in weights]
        run(fw.SpectralFW(model, 1e-3), 1)
        return torch.stack([(new.detach() - old).norm() for new, old in zip(weights, before, strict=True)])

    assert (steps(0.05) / steps(0)).tolist() == pytest.approx([0.2, 0.2**3, 0.2**3, 1], rel=0.02)


def test_a_gain_grows_on_a_gradient_that_is_mostly_noise():
    gain, generator = nn.Parameter(torch.ones(1000)), torch.Generator().manual_seed(0)
    optimizer = fw.SpectralFW([gain])
    for _ in range(500):
        gain.grad = torch.randn(1000, generator=generator) - 0.02
        optimizer.step()
    assert gain.mean() > 1.1  # a box of radius 10 would pull it down to 0.8


def test_a_transposed_weight_is_measured_by_its_inputs():
    transposed = pytest.importorskip("transformers.pytorch_utils").Conv1D(32, 128)
    transposed.weight.data = linear(128, 32).weight.data.T.clone()
    assert first_step(transposed) == pytest.approx(first_step(linear(128, 32)), rel=0.15)


@pytest.mark.parametrize("beside", [lambda: nn.Embedding(2, 2), nn.ReLU])
def test_the_product_of_two_thin_layers_steps_about_as_far_as_a_matrix(beside):
    thin = fw.factorize(nn.Sequential(linear(256, 256)), rank=8)[0]
    product = first_step(thin, lambda pair: pair[1].weight @ pair[0].weight, beside)
    assert 0.5 < product / first_step(linear(256, 256), beside=beside) < 1.5


@pytest.mark.parametrize("given", [lambda model: model, lambda model: model.named_parameters()])
def test_so_does_that_of_lora(given):
    pair = nn.ModuleDict({"lora_A": linear(1024, 8), "lora_B": linear(8, 1024, 0), "head": nn.Linear(1, 1)})
    pair.table = nn.Embedding(2, 2)
    run(fw.SpectralFW(given(pair), 1e-3), 1)
    step = float(torch.linalg.matrix_norm((pair.lora_B.weight @ pair.lora_A.weight).detach(), 2))
    assert 0.4 < step / first_step(linear(256, 256)) < 1.5


def test_with_no_normalisation_lora_slows_down_as_a_matrix_does():
    def paces(beside):
        pair = nn.ModuleDict({"lora_A": linear(64, 8), "lora_B": linear(8, 64, 0), "beside": beside})
        run(optimizer := fw.SpectralFW(pair), 1)
        return torch.stack([optimizer.state[pair[name].weight]["pace"] for name in ("lora_A", "lora_B")])

    assert (paces(nn.ReLU()) / paces(nn.Embedding(2, 2))).tolist() == pytest.approx([0.25, 0.25])


@pytest.mark.parametrize(("kind", "trust"), [("noise", 1), ("steady", 2), ("swinging", 0.285)])
def test_steps_are_long_where_gradients_agree(kind, trust):
    x, generator = parameter(4000, scale=0), torch.Generator().manual_seed(0)
    optimizer = fw.SpectralFW([x], 1e-4)
    for step in range(60):
        before = x.detach().clone()
        sign = (-1) ** step if kind == "swinging" else 1
        x.grad = torch.randn(4000, generator=generator) if kind == "noise" else sign * torch.ones(4000)
        optimizer.step()
    assert float((x.detach() - before).abs().mean()) / 0.5e-4 == pytest.approx(trust, rel=0.05)


@pytest.mark.parametrize(
    ("network", "kind", "ratio"),
    [
        ("trained", "noise", 1),
        ("trained", "steady", 2 * 2),
        ("trained", "swinging", 0.285),
        ("bare", "noise", 1),
        ("bare", "steady", 2),
        ("bare", "swinging", 0.285**0.5),
    ],
)
def test_a_trained_model_gains_more_by_that_and_one_with_no_normalisation_loses_less(network, kind, ratio):
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 4000)).double()
    model[0].weight.data += 0.05 * (network == "trained")
    optimizer, x = fw.SpectralFW(model, 1e-4), model[2].bias
    run(optimizer, 1), optimizer.zero_grad()
    state, generator = optimizer.state[x], torch.Generator().manual_seed(0)
    state["momentum_buffer"].zero_(), state["grad_square"].zero_()
    for step in range(200):
        before = x.detach().clone()
        sign = (-1) ** step if kind == "swinging" else 1
        x.grad = (
            torch.randn(4000, generator=generator) if kind == "noise" else sign * torch.ones(4000)
        ).double()
        optimizer.step()
    assert float((x.detach() - before).abs().mean() / state["pace"]) / 0.5e-4 == pytest.approx(
        ratio, rel=0.06
    )


@pytest.mark.parametrize(
    ("pace", "step", "settled"), [(1, 1000, 1), (1, 4000, 0.5), (1, 10**6, 1 / 3), (0.1, 10**6, 0.1)]
)
def test_a_long_pace_falls_with_the_root_of_the_steps_to_a_third(pace, step, settled):
    x = parameter(9, scale=0)
    optimizer = fw.SpectralFW([x], momentum=0)
    run(optimizer, 1)
    state = optimizer.state[x]
    state["step"].fill_(step - 1), state["pace"].fill_(pace)
    state["grad_square"].fill_(9 * (1 - 0.999 ** (step - 1)))  # as after gradients of one, for a trust of 1
    before, x.grad = x.detach().clone(), torch.ones(9)
    optimizer.step()
    assert (before - x.detach()).tolist() == pytest.approx([0.01 * settled] * 9, rel=1e-3)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_a_gradient_whose_square_is_out_of_range_does_no_lasting_harm(size):
    optimizer = fw.SpectralFW([x := parameter(9, scale=0)], momentum=0)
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
