import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.nn.utils import prune as torch_prune

import torch_fw as fw


def test_the_result_is_that_of_pytorchs_global_pruning(cnn):
    other = copy.deepcopy(cnn)
    layers = [(layer, "weight") for layer in other if isinstance(layer, (nn.Conv2d, nn.Linear))]
    torch_prune.global_unstructured(layers, torch_prune.L1Unstructured, amount=0.8)
    for layer in layers:
        torch_prune.remove(*layer)
    summary = fw.prune(cnn, 0.8)
    torch.testing.assert_close(cnn.state_dict(), other.state_dict(), rtol=0, atol=0)
    assert summary.zeros == round(0.8 * summary.entries)
    assert "80.0%" in str(summary)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_ties_are_shared_evenly_and_the_count_is_exact(dtype):
    model = nn.Sequential(nn.Linear(10, 10), nn.Linear(10, 10)).to(dtype)
    for layer in model:
        nn.init.ones_(layer.weight)
    assert fw.prune(model, 0).zeros == 0
    assert fw.prune(model, 0.3).layers == {"0.weight": (30, 100), "1.weight": (30, 100)}


@pytest.mark.parametrize(
    ("layer", "dim"),
    [(nn.Linear(8, 3), 1), (nn.Conv2d(8, 6, 3, groups=2), 1), (nn.ConvTranspose1d(8, 3, 2), 0)],
    ids=str,
)
def test_a_pattern_keeps_the_largest_along_the_input(layer, dim):
    before = layer.weight.detach().movedim(dim, -1).reshape(-1, 4).clone()
    fw.prune(layer, pattern="2:4")
    after = layer.weight.movedim(dim, -1).reshape(-1, 4)
    assert after.equal(before * (before.abs() >= before.abs().topk(2).values[:, 1:]))


def test_a_vertex_of_the_matching_ball_already_has_the_pattern():
    layer = nn.Conv2d(8, 4, 3).to(memory_format=torch.channels_last).requires_grad_(False)
    vertex = layer.weight.copy_(fw.NMSupportBall(1, 3, 8).lmo(layer.weight)).clone()
    fw.prune(layer, pattern="3:8")
    assert layer.weight.equal(vertex)


def test_a_layer_that_the_pattern_does_not_fit_is_named(cnn):
    assert "skipped 0.weight: its number of inputs, 3," in str(fw.prune(cnn, pattern="2:4"))
    assert cnn[0].weight.all()


def test_conv1d_is_pruned_along_its_inputs_and_a_tied_head_is_spared(gpt2):
    summary = fw.prune(gpt2, pattern="2:4")
    assert list(summary.skipped) == ["lm_head.weight"]
    assert gpt2.lm_head.weight.all()
    assert ((gpt2.transformer.h[0].mlp.c_fc.weight.T.reshape(-1, 4) == 0).sum(1) == 2).all()


def test_attention_recurrent_and_tied_weights_count_once():
    parts = [nn.MultiheadAttention(8, 2), nn.MultiheadAttention(8, 2, kdim=4), nn.GRU(4, 4)]
    model = nn.ModuleList([*parts, nn.Linear(4, 4), nn.Linear(4, 4)])
    model[4].weight = model[3].weight
    assert fw.prune(model, 0.5).entries == sum(
        param.numel() for param in model.parameters() if param.ndim > 1
    )


def test_exclude_takes_modules_weights_and_patterns(cnn):
    assert list(fw.prune(cnn, 0.5, exclude=["0", "4.weight", "1?"]).layers) == ["8.weight"]


def test_batch_norm_gets_the_pruned_networks_statistics_without_dropout(cnn):
    x = torch.randn(300, 3, 8, 8)
    cnn[1].eval()
    fw.prune(cnn, 0.7, batches=[(x[:250], None), {"input": x[250:]}])
    assert (cnn.training, cnn[1].training, cnn[1].momentum) == (True, False, 0.1)
    cnn.eval()
    for index in (1, 5):
        variance, mean = torch.var_mean(cnn[:index](x), (0, 2, 3))
        torch.testing.assert_close(cnn[index].running_mean, mean, rtol=0, atol=2e-3)
        torch.testing.assert_close(cnn[index].running_var, variance, rtol=0.02, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give one of"),
        ({"sparsity": 0.5, "pattern": "2:4"}, "give one of"),
        ({"sparsity": 90}, "got 90"),
        ({"sparsity": math.nan}, "got nan"),
        ({"sparsity": "2:4"}, "got '2:4'"),
        ({"pattern": "4:2"}, "got '4:2'"),
        ({"pattern": "2:7"}, "not a multiple of 7"),
        ({"sparsity": 0.5, "exclude": "head"}, "'head' matches no layer"),
        ({"sparsity": 0.5, "exclude": "*"}, "leaves no layer"),
        ({"sparsity": 0.5, "batches": []}, "empty"),
        ({"sparsity": 0.5, "batches": torch.ones(2, 3, 8, 8)}, "got a Tensor"),
        ({"sparsity": 0.5, "batches": [torch.ones(2, 3, 8, 8), "text"]}, "got 'text'"),
        ({"sparsity": 0.5, "batches": [torch.full((2, 3, 8, 8), math.nan)]}, "not finite"),
    ],
)
def test_a_failed_call_says_why_and_changes_nothing(cnn, arguments, message):
    before = copy.deepcopy(cnn.state_dict())
    with pytest.raises(ValueError, match=message):
        fw.prune(cnn, **arguments)
    torch.testing.assert_close(cnn.state_dict(), before, rtol=0, atol=0)
    assert all(module.training and not module._forward_pre_hooks for module in cnn.modules())


def test_a_weight_that_cannot_hold_zeros_is_refused_by_name(cnn):
    parametrizations.spectral_norm(cnn[4])
    with pytest.raises(ValueError, match=r"4\.weight is computed"):
        fw.prune(cnn, 0.5)
    assert fw.prune(cnn, 0.5, exclude="4").sparsity == 0.5
    cnn[0].weight.data[0] = math.inf
    for model, message in ((cnn, "not finite"), (nn.LazyLinear(2), "no values"), (nn.ReLU(), "ReLU has no")):
        with pytest.raises(ValueError, match=message):
            fw.prune(model, 0.5)
