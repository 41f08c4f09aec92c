"""Data sets as tensors that live on the device, and batches from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from ...cache import cache_folder
from ..config.schema import DataConfig
from .class_folders import read_class_folders


@dataclass(frozen=True)
class Split:
    """Examples as they are stored (uint8 images, or features), and how to normalise them."""

    inputs: Tensor
    labels: Tensor
    mean: Tensor
    std: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def select(self, indices: Tensor) -> Split:
        return replace(self, inputs=self.inputs[indices], labels=self.labels[indices])

    def to(self, device: torch.device) -> Split:
        return Split(*(each.to(device) for each in (self.inputs, self.labels, self.mean, self.std)))

    def batch(self, indices: Tensor, augment: bool = False) -> tuple[Tensor, Tensor]:
        inputs = self.inputs.index_select(0, indices)
        if augment:
            inputs = crop_and_flip(inputs)
        return inputs.float().sub_(self.mean).div_(self.std), self.labels[indices]


@dataclass(frozen=True)
class Data:
    splits: dict[str, Split]  # "train", "test" and perhaps "validation"
    classes: int


def crop_and_flip(images: Tensor) -> Tensor:
    """Shift each image by up to an eighth of its size, filling with black, and mirror it half the time."""
    count, size, device = len(images), images.shape[-1], images.device
    margin = size // 8
    windows = torch.nn.functional.pad(images, [margin] * 4).unfold(2, size, 1).unfold(3, size, 1)
    top, left = torch.randint(2 * margin + 1, (2, count), device=device)
    crops = windows[torch.arange(count, device=device), :, top, left]
    mirrored = torch.rand(count, device=device) < 0.5
    return torch.where(mirrored.view(-1, 1, 1, 1), crops.flip(3), crops)


def _shuffled(count: int) -> Tensor:
    """Return the order behind subsets and splits. It ignores the seed, so that runs can be compared."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def load_data(config: DataConfig) -> Data:
    """Return the train and test splits, on the CPU."""
    if config.name == "digits":
        tensors, classes, mean, std = _digits(), 10, torch.tensor(0.0), torch.tensor(16.0)
    else:
        tensors, classes = _images(config)
        mean, std = (255 * torch.tensor(each).view(3, 1, 1) for each in (config.mean, config.std))
    splits = {
        "train": Split(tensors[0], tensors[1], mean, std),
        "test": Split(tensors[2], tensors[3], mean, std),
    }
    if config.subset:
        splits = {
            name: split.select(_shuffled(len(split))[: config.subset]) for name, split in splits.items()
        }
    return Data(splits, classes)


def hold_out(data: Data, share: float) -> Data:
    """Move a share of the training examples into a validation split."""
    if share == 0:
        return data
    train = data.splits["train"]
    order, count = _shuffled(len(train)), round(share * len(train))
    if not 0 < count < len(train) - 1:
        raise ValueError(f"data.validation={share} holds out {count} of {len(train)} training examples")
    parts = {"train": train.select(order[count:]), "validation": train.select(order[:count])}
    return replace(data, splits=data.splits | parts)


def _digits() -> list[Tensor]:
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    digits = load_digits()
    images, labels = (
        torch.tensor(digits.images, dtype=torch.uint8)[:, None],
        torch.tensor(digits.target).long(),
    )
    train, test = train_test_split(range(len(labels)), test_size=0.25, stratify=digits.target, random_state=0)
    return [images[train], labels[train], images[test], labels[test]]


def _images(config: DataConfig) -> tuple[list[Tensor], int]:
    if config.root is None:
        return _cifar(config, cache_folder() / "downloads")
    root = Path(config.root).expanduser().absolute()
    if not config.root or not root.is_dir():
        raise ValueError(f"data.root: the folder {config.root!r} does not exist")
    for folder in (root, root / config.name):
        if config.name == "folder" or (folder / "train").is_dir() or (folder / "test").is_dir():
            return read_class_folders(folder, config.image_size)
    return _cifar(config, root)


def _cifar(config: DataConfig, root: Path) -> tuple[list[Tensor], int]:
    from torchvision import datasets

    if config.image_size != 32:
        raise ValueError(f"data.image_size must be 32 for torchvision's CIFAR, got {config.image_size}")
    tensors = []
    for train in (True, False):
        try:
            split = getattr(datasets, config.name.upper())(str(root), train=train, download=True)
        except (OSError, RuntimeError) as error:
            raise ValueError(
                f"{config.name} is not in {root} and could not be downloaded ({error}); set data.root to a "
                "folder with torchvision's files, or with train/CLASS and test/CLASS folders"
            ) from None
        tensors += [
            torch.from_numpy(split.data).permute(0, 3, 1, 2).contiguous(),
            torch.tensor(split.targets),
        ]
    return tensors, len(split.classes)
