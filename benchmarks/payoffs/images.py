"""CIFAR-10 and a small CNN."""

from functools import cached_property

import torch
from harness import Task
from methods import adamw
from torch import nn
from torchvision.datasets import ImageFolder
from torchvision.transforms import PILToTensor

WIDTHS = (32, 64, 64, 128)


class Images(Task):
    """45,000 images to train on, 5,000 to tune on and 10,000 to test on. Pixels run from −0.5 to 0.5."""

    name, steps, batch_size = "cifar10", 420, 128

    @cached_property
    def splits(self):
        decoded = self.out / "cifar10.pt"
        if not decoded.exists():
            folders = [
                ImageFolder(self.data / "cifar10" / split, PILToTensor()) for split in ("train", "test")
            ]
            tensors = [(torch.stack([x for x, _ in each]), torch.tensor(each.targets)) for each in folders]
            self.out.mkdir(parents=True, exist_ok=True)
            torch.save(tensors, decoded.with_suffix(".partial"))
            decoded.with_suffix(".partial").replace(decoded)
        (images, labels), test = torch.load(decoded)
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        held, rest = order.tensor_split([len(order) // 10])
        splits = {
            "train": (images[rest], labels[rest]),
            "validation": (images[held], labels[held]),
            "test": test,
        }
        return {name: (x.contiguous(memory_format=torch.channels_last), y) for name, (x, y) in splits.items()}

    def model(self, share=1):
        self.splits  # noqa: B018 (read the data before the clock starts)
        model, inputs = nn.Sequential(), 3
        windows = [(4, 4, 0), (3, 2, 1), (3, 1, 1), (3, 2, 1)]  # size, stride and padding
        for index, (width, window) in enumerate(zip(WIDTHS, windows, strict=True), 1):
            width = round(share * width)
            model.add_module(f"conv{index}", nn.Conv2d(inputs, width, *window, bias=False))
            model.add_module(f"norm{index}", nn.BatchNorm2d(width))
            model.add_module(f"relu{index}", nn.ReLU(inplace=True))
            inputs = width
        model.add_module("pool", nn.AvgPool2d(2))
        model.add_module("flatten", nn.Flatten())
        model.add_module("head", nn.Linear(inputs, 10))
        return model.to(memory_format=torch.channels_last)

    def weights(self, model):
        """Return, by name, the weights that are pruned."""
        return {name: param for name, param in model.named_parameters() if param.ndim > 1}

    def reference(self):
        return adamw(self, 0.01)

    def batch(self):
        images, labels = self.splits["train"]
        chosen = torch.randint(len(labels), (self.batch_size,))
        return images[chosen].float().div_(255).sub_(0.5), labels[chosen]

    def batches(self, split):
        for images, labels in zip(*(each.split(250) for each in self.splits[split]), strict=True):
            yield images.float().div_(255).sub_(0.5), labels

    def calibration(self):
        """Return the batches on which batch norm statistics are re-estimated after a cut."""
        return [self.batch() for _ in range(8)]

    def loss(self, model):
        images, labels = self.batch()
        return nn.functional.cross_entropy(model(images), labels)

    @torch.no_grad()
    def quality(self, model, split):
        """Return the accuracy in percent."""
        right = [model(images).argmax(1) == labels for images, labels in self.batches(split)]
        return 100 * torch.cat(right).double().mean().item()
