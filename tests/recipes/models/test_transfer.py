"""`transfer` sees images as the weights' own transform gives them. tests/released has the older runs."""

import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image

from tests.recipes.helpers import checkpoint, summary
from torch_fw.recipes.config import load_config
from torch_fw.recipes.data import load_data
from torch_fw.recipes.data.framing import Framing
from torch_fw.recipes.models import transfer
from torch_fw.recipes.models.pretrained import timm_framing

pytestmark = pytest.mark.usefixtures("no_figure")
shapes = pytest.mark.parametrize("shape", [(32, 32), (301, 450), (500, 233)], ids=str)


def noise(shape, seed=0):
    """Any loss of detail or shift changes this image by tens of grey levels, and no filter clips it."""
    return Image.fromarray(np.random.default_rng(seed).integers(60, 196, (*shape, 3), np.uint8))


def assert_same_pixels(image, normalised, mean, std):
    expected = 255 * (normalised.permute(1, 2, 0).numpy() * std + mean)
    np.testing.assert_allclose(np.asarray(image), expected, atol=2.01)  # Pillow rounds after each axis


@shapes
def test_efficientnet_gets_torchvisions_transform(shape, monkeypatch):
    monkeypatch.setattr(torchvision.models, "efficientnet_b0", lambda weights: torch.nn.Identity())
    backbone = transfer.load_backbone(
        load_config("cifar10_efficientnet", ["model.backbone=efficientnet_b0"]).model
    )
    expected = torchvision.models.EfficientNet_B0_Weights.IMAGENET1K_V1.transforms()(noise(shape))
    assert_same_pixels(backbone.framing(noise(shape)), expected, backbone.mean, backbone.std)


@shapes
@pytest.mark.parametrize(
    ("mode", "share", "interpolation"),
    [("center", 0.95, "bicubic"), ("squash", 0.875, "bilinear"), ("border", 1.0, "bicubic")],
)
def test_a_timm_backbone_gets_timms_transform(shape, mode, share, interpolation):
    settings = {"crop_mode": mode, "crop_pct": share, "interpolation": interpolation}
    network, mean, std = torch.nn.Identity(), (0.2, 0.4, 0.6), (0.3, 0.2, 0.1)
    network.pretrained_cfg = {**settings, "input_size": (3, 96, 96), "mean": mean, "std": std}
    expected = timm.data.create_transform(**network.pretrained_cfg)(noise(shape))
    assert_same_pixels(timm_framing(network, 96)(noise(shape)), expected, mean, std)


def test_a_long_strip_is_not_scaled_whole():
    framed = Framing(224, 256)(Image.new("RGB", (2_000_000, 1), (9, 8, 7)))  # that would take 390 GB
    assert framed.getcolors() == [(224 * 224, (9, 8, 7))]


def test_downloaded_cifar_is_framed_as_its_files_would_be(monkeypatch):
    class Cifar:
        data, targets, classes = np.stack([noise((32, 32), seed) for seed in range(3)]), (0, 1, 0), "ab"

        def __init__(self, root, train, download):
            pass

    monkeypatch.setattr(torchvision.datasets, "CIFAR10", Cifar)
    framing = Framing(40, 45)
    split = load_data(load_config("cifar10_efficientnet").data, framing).splits["test"]
    (found,) = split.select(torch.tensor([2, 1])).inputs.read(torch.tensor([1]))
    assert np.array_equal(found.permute(1, 2, 0), framing(noise((32, 32), 1)))


def test_training_and_predict_see_photographs_in_full(says, tmp_path):
    paths = [tmp_path / "photos" / split / name / "0.png" for split in ("train", "test") for name in "ab"]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True)
        noise((150, 200), seed).save(path)
    network, run = timm.create_model("test_resnet", num_classes=0).eval(), tmp_path / "run"
    torch.save(network.state_dict(), tmp_path / "weights.pt")
    command = ["train", "cifar10_efficientnet", "data.name=folder", f"data.root={tmp_path / 'photos'}"]
    command += ["model.backbone=test_resnet", f"model.weights={tmp_path / 'weights.pt'}", "epochs=1"]
    command += ["model.image_size=160", "data.image_size=8", "optimizer.name=frank_wolfe", "--out", run]
    assert "then the middle 160 × 160; data.image_size has no effect" in says(*command)

    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    features = network(torch.stack([transform(noise((150, 200), seed)) for seed in (2, 3)])).detach()
    head = checkpoint(run)["model"]
    logits = features @ head["head.weight"].T + head["head.bias"]
    loss = torch.nn.functional.cross_entropy(logits, torch.arange(2))
    assert summary(run)["test_loss"] == pytest.approx(float(loss), rel=1e-3)
    said = [float(line.split("\t")[2]) for line in says("predict", run, *paths[2:]).splitlines()]
    assert said == pytest.approx(logits.softmax(1).amax(1).tolist(), abs=2e-3)


@pytest.mark.parametrize("ending", ["jpg", "png"])
def test_a_cut_file_is_named_before_any_feature_is_computed(ending, images, refused, tmp_path, monkeypatch):
    noise((200, 300)).save(path := images / "test" / "c blue" / f"cut.{ending}")
    path.write_bytes(path.read_bytes()[:-3000])
    backbone = transfer.Backbone(torch.nn.Module(), (0.5,), (0.5,), Framing(8, 8))  # it cannot be called
    monkeypatch.setattr("torch_fw.recipes.training.train.load_backbone", lambda config: backbone)
    line = refused("train", "cifar10_efficientnet", f"data.root={images}", "--out", tmp_path / "run")
    assert f"cannot read the image {path}" in line
