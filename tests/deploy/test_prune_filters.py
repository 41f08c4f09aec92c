import copy
import pickle

import pytest
import torch
from torch import nn

import torch_fw as fw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def size(model):
    return sum(param.numel() for param in model.parameters())


class Tangle(nn.Module):
    """A residual connection, a gate, a concatenation, and grouped, depthwise and transposed convolutions."""

    def __init__(self):
        super().__init__()
        self.stem, self.norm, self.slope = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.PReLU(8)
        self.grouped, self.side = nn.Conv2d(8, 8, 3, padding=1, groups=2), nn.Conv2d(8, 4, 1)
        self.gate, self.depthwise = nn.Linear(8, 8), nn.Conv2d(12, 24, 1, groups=12)
        self.up, self.head = nn.ConvTranspose2d(24, 6, 2), nn.Linear(24, 5)

    def forward(self, x):
        x = self.slope(self.norm(self.stem(x)))
        x += self.grouped(x.relu())
        x = x * self.gate(x.mean((2, 3))).sigmoid()[:, :, None, None]
        x = self.up(self.depthwise(torch.cat([self.side(x), x], dim=1)))
        return self.head(nn.functional.adaptive_avg_pool2d(x, 2).view(x.size(0), -1))


@torch.no_grad()
def test_channels_that_nothing_reads_go_and_the_function_stays():
    model, x = Tangle().eval(), torch.randn(4, 3, 8, 8)
    idle = [0, 3, 5, 6]  # at different places in the two groups
    model.grouped.weight[:4, [0, 3]] = model.grouped.weight[4:, [1, 2]] = 0
    model.side.weight[:, idle] = model.gate.weight[:, idle] = 0
    model.up.weight.view(12, -1)[[1, 2, *(4 + each for each in idle)]] = 0
    model.head.weight.view(5, 6, 4)[:, [0, 2, 5]] = 0
    for batches in (None, [x]):
        narrow = fw.prune_filters(model, 0.5, batches=batches)
        assert (narrow.stem.out_channels, narrow.depthwise.groups, narrow.head.in_features) == (4, 6, 12)
        if batches:
            model.train()(x), narrow.train()
        torch.testing.assert_close(narrow(x), model(x))


def test_the_constant_of_a_dead_row_goes_into_the_next_bias():
    model, x = nn.Sequential(nn.Linear(5, 8), nn.Sigmoid(), nn.Linear(8, 2)), torch.randn(32, 5)
    model[0].weight.data[::2] = 0
    torch.testing.assert_close(fw.prune_filters(model, 0.5, batches=iter([(x, None)]))(x), model(x))


def test_without_data_batch_norm_gains_rank_the_filters(cnn):
    cnn[1].weight.data[::2] = 1e-3
    assert fw.prune_filters(cnn, 0.5)[0].weight.equal(cnn[0].weight[1::2])


def test_the_model_is_untouched_and_the_copy_is_plain_and_trains(cnn):
    before, x = copy.deepcopy(cnn.state_dict()), torch.randn(8, 3, 8, 8)
    narrow = fw.prune_filters(cnn, 0.75, exclude="4", batches=[x])
    torch.testing.assert_close(cnn.state_dict(), before, rtol=0, atol=0)
    assert [len(narrow[index].weight) for index in (0, 1, 4, 8, 10)] == [4, 4, 16, 8, 4]
    assert b"torch_fw" not in pickle.dumps(narrow)
    torch.testing.assert_close(narrow[1].running_mean, narrow[0](x).mean((0, 2, 3)))
    narrow(x).sum().backward()
    assert narrow.training
    assert all(param.grad is not None for param in narrow.parameters())


@pytest.mark.parametrize("name", ["resnext", "mobilenet", "densenet", "timm"])
def test_library_networks_shrink_to_about_a_quarter(name):
    models = pytest.importorskip("timm" if name == "timm" else "torchvision.models")
    model = {
        "resnext": lambda: nn.Sequential(
            nn.Conv2d(3, 64, 3),
            models.resnet.Bottleneck(64, 16, groups=8, base_width=16),
            nn.Conv2d(64, 2, 1),
        ),
        "mobilenet": lambda: models.mobilenet_v3_small(width_mult=0.25, num_classes=2),
        "densenet": lambda: models.DenseNet(8, (2, 2), 16, num_classes=2),
        "timm": lambda: models.create_model("test_efficientnet", num_classes=2),
    }[name]().eval()
    narrow, x = fw.prune_filters(model, 0.5), torch.randn(3, 3, 32, 32)
    assert narrow(x).shape == model(x).shape
    assert size(narrow) < 0.35 * size(model)


def test_a_transformer_loses_hidden_units_and_the_rest_is_named(gpt2):
    with pytest.warns(UserWarning, match="c_attn has channels that reach split"):
        narrow = fw.prune_filters(gpt2, 0.5)
    assert narrow.transformer.h[0].mlp.c_proj.weight.shape == (32, 16)
    assert narrow.lm_head.weight is narrow.transformer.wte.weight
    assert narrow(torch.randint(50, (3, 5))).logits.shape == (3, 5, 50)


def test_a_width_that_is_written_into_the_code_stays():
    class Rigid(nn.Module):
        def forward(self, x):
            return x.view(-1, 8)

    model = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 8), Rigid(), nn.Linear(8, 2))
    with pytest.warns(UserWarning, match="1 has channels that reach code that depends on their number"):
        narrow = fw.prune_filters(model, 0.5)
    assert narrow[1].weight.shape == (8, 4)


@pytest.mark.parametrize("mixer", [nn.LayerNorm(8), nn.GroupNorm(2, 8), nn.Softmax(1), nn.MaxPool1d(3, 1, 1)])
def test_a_model_whose_channels_all_mix_is_refused_by_the_layers_name(mixer):
    with pytest.raises(ValueError, match="no layer can lose filters: 0 has channels that reach"):
        fw.prune_filters(nn.Sequential(nn.Linear(4, 8), mixer, nn.Linear(8, 2)))


def test_bad_input_is_explained(cnn):
    for arguments, message in (
        ({"share": 1}, "got 1"),
        ({"batches": []}, "empty"),
        ({"exclude": "x"}, "'x'"),
    ):
        with pytest.raises(ValueError, match=message):
            fw.prune_filters(cnn, **arguments)
    with pytest.raises(ValueError, match="pass batches"):
        fw.prune_filters(nn.Sequential(nn.Conv1d(1, 4, 1), nn.Flatten(), nn.Linear(44, 2)))
