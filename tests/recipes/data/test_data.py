import shutil
from types import SimpleNamespace
from urllib.error import URLError

import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image

from torch_fw.recipes.config import load_config
from torch_fw.recipes.data import class_folders, crop_and_flip, hold_out, load_data
from torch_fw.recipes.models.transfer import frozen_features
from torch_fw.recipes.training.train import train


def read(root, *overrides):
    return load_data(load_config("cifar10_cnn", [f"data.root={root}", *overrides]).data)


def test_litter_is_skipped_and_odd_images_are_converted(images):
    folder = images / "test" / "a red"
    for litter in (".DS_Store", "Thumbs.db", "._0.png", "../.DS_Store", "../notes.txt"):
        (folder / litter).write_text("litter")
    Image.new("L", (50, 20), 77).save(folder / "a.JPG")
    Image.new("RGBA", (8, 8), (1, 2, 3, 128)).save(folder / "b.PNG")
    Image.fromarray(np.full((32, 32), 200 * 257, np.uint16)).save(folder / "c.png")
    test = read(images).splits["test"]
    assert test.labels.tolist() == [0] * 7 + [1] * 4 + [2] * 4
    assert test.inputs[4:7, :, 9, 9].tolist() == [[77] * 3, [128, 128, 129], [200] * 3]
    torch.testing.assert_close(
        test.batch(torch.tensor([6]))[0][0, 0, 0, 0].item(), (200 / 255 - 0.4914) / 0.247, atol=1e-5, rtol=0
    )


def test_images_are_decoded_once_until_they_change(images, monkeypatch):
    first, decode, decoded = read(images), class_folders._decode, []
    monkeypatch.setattr(class_folders, "_decode", lambda *given: decoded.append(given) or decode(*given))
    assert torch.equal(read(images).splits["train"].inputs, first.splits["train"].inputs)
    assert not decoded
    Image.new("RGB", (32, 32)).save(images / "test" / "a red" / "0.png")
    assert not read(images).splits["test"].inputs[0].any()


def test_a_corrupt_image_or_a_stray_class_is_named(images, refused, tmp_path):
    command = ("train", "cifar10_cnn", f"data.root={images}", "--out", tmp_path / "run")
    victim = images / "train" / "c blue" / "3.png"
    victim.write_bytes(victim.read_bytes()[:200])
    assert f"cannot read the image {victim}" in refused(*command)
    shutil.rmtree(images / "test" / "b green")
    assert "'b green' is in train but not in test" in refused(*command)


def test_subsets_and_validation_splits_do_not_overlap(images):
    splits = hold_out(read(images, "data.subset=20"), 0.25).splits
    assert {name: len(split) for name, split in splits.items()} == {"train": 15, "validation": 5, "test": 12}
    assert len(torch.cat([splits["train"].inputs, splits["validation"].inputs]).unique(dim=0)) == 20


def test_augmentation_gives_every_crop_and_mirror_image():
    image = torch.arange(1, 65, dtype=torch.uint8).view(1, 1, 8, 8)
    padded = torch.nn.functional.pad(image, [1] * 4)
    crops = torch.cat([padded[..., top : top + 8, left : left + 8] for top in range(3) for left in range(3)])
    expected = torch.cat([crops, crops.flip(3)]).unique(dim=0)
    assert torch.equal(crop_and_flip(image.expand(500, -1, -1, -1)).unique(dim=0), expected)


def offline(*_, **__):
    raise URLError("no network")


def test_cifar_comes_through_torchvision_by_default(monkeypatch, refused, tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 32, 32, 3), dtype=np.uint8)
    split = SimpleNamespace(data=pixels, targets=[0, 9, 3, 3], classes=range(10))
    monkeypatch.setattr(torchvision.datasets, "CIFAR10", lambda root, train, download: split)
    data = load_data(load_config("cifar10_cnn").data)
    assert (data.classes, data.splits["train"].inputs[1, :, 5, 7].tolist()) == (10, pixels[1, 5, 7].tolist())
    monkeypatch.setattr(torchvision.datasets, "CIFAR10", offline)
    assert "set data.root" in refused("train", "cifar10_cnn", "--out", tmp_path / "run")


@pytest.mark.parametrize("backbone", ["efficientnet_b0", "resnet10t"])
def test_features_come_from_the_weights_file_and_are_cached_by_all_that_shapes_them(
    backbone, images, tmp_path
):
    network = (
        torchvision.models.efficientnet_b0() if backbone == "efficientnet_b0" else timm.create_model(backbone)
    )
    for layer in network.modules():
        layer.momentum = 1.0
    network(
        read(images).splits["train"].batch(torch.arange(33))[0]
    )  # batch norm's statistics keep the random features alive
    torch.save(network.state_dict(), weights := tmp_path / "weights.pt")
    overrides = [
        f"data.root={images}",
        f"model.backbone={backbone}",
        f"model.weights={weights}",
        "model.image_size=32",
    ]

    def features(*more):
        config, said = load_config("cifar10_efficientnet", [*overrides, *more]), []
        found = frozen_features(load_data(config.data), config, torch.device("cpu"), said.append)
        return found.splits["test"].inputs, bool(said)

    found, computed = features()
    network.classifier = network.fc = torch.nn.Identity()
    normalise = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    torch.testing.assert_close(
        found, network.eval()(normalise(read(images).splits["test"].inputs / 255)), atol=1e-2, rtol=1e-2
    )
    assert (computed, features()[1], features("model.image_size=40")[1], features("data.subset=5")[1]) == (
        True,
        False,
        True,
        True,
    )
    summary = train(load_config("cifar10_efficientnet", [*overrides, "epochs=1"]), tmp_path / "run")
    assert summary["parameters"] == (found.shape[1] + 1) * 3
    next(network.parameters()).data.neg_()
    torch.save(network.state_dict(), weights)
    assert features()[1]


def test_a_backbone_never_falls_back_to_random_weights(images, refused, tmp_path, monkeypatch):
    command = ("train", "cifar10_efficientnet", f"data.root={images}", "--out", tmp_path / "run")
    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", offline)
    monkeypatch.setattr(timm, "create_model", offline)
    assert "pass model.weights=FILE model.backbone=efficientnet_b0.ra_in1k," in refused(*command)
    assert "pass model.weights=FILE" in refused(*command, "model.backbone=efficientnet_b0")
    torch.save({"other": torch.zeros(1)}, tmp_path / "other.pt")
    assert "does not fit efficientnet_b0" in refused(*command, f"model.weights={tmp_path / 'other.pt'}")
    torch.save(torch.nn.Linear(1, 1), tmp_path / "module.pt")
    assert "holds more than tensors" in refused(*command, f"model.weights={tmp_path / 'module.pt'}")
