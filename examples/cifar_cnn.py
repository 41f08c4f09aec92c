"""The CNN of Maskan et al. (2025) on CIFAR, with every weight between −10 and 10.

    python examples/cifar_cnn.py --classes 10 --optimizer dcfw

All 100 epochs take hours on a CPU. For a first look, add `--epochs 2 --subset 2000`.
"""

import argparse
import ctypes
import platform
import shutil
from pathlib import Path

import torch
from rich.progress import track
from torch import nn
from torchvision import datasets, transforms

import torch_fw as fw

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--data", type=Path, help="holds train/ and test/ of class folders; default: download")
parser.add_argument("--classes", type=int, choices=[10, 100], default=10)
parser.add_argument("--optimizer", choices=["dcfw", "frank_wolfe"], default="dcfw")
parser.add_argument("--epochs", type=int, default=100)
parser.add_argument("--subset", type=int, metavar="N", help="keep N images of each split")
args = parser.parse_args()
if args.subset is not None and args.subset < 2:
    parser.error(f"--subset must be at least 2, got {args.subset}")
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"

# These change only the speed on a CPU, and the rounding.
layout = torch.channels_last if device == "cpu" else torch.contiguous_format
bfloat16 = torch.autocast("cpu", enabled=device == "cpu" and torch.cpu._is_avx512_bf16_supported())
fused = True if device == "cpu" and shutil.which("c++") else None
if platform.libc_ver()[0] == "glibc":  # have malloc keep large blocks, in place of mapping each one anew
    ctypes.CDLL(None).mallopt(-4, 0)  # M_MMAP_MAX
    ctypes.CDLL(None).mallopt(-1, 2**31 - 1)  # M_TRIM_THRESHOLD


def load(split):
    """Return all images and labels of a split on the device, where CIFAR takes 740 MB."""
    normalize = transforms.Normalize((0.4914, 0.4822, 0.4465), (0.247, 0.243, 0.261))
    transform = transforms.Compose([transforms.Resize((32, 32)), transforms.ToTensor(), normalize])
    if args.data:
        dataset = datasets.ImageFolder(args.data / split, transform)
    else:
        cifar = datasets.CIFAR10 if args.classes == 10 else datasets.CIFAR100
        try:
            dataset = cifar("data", train=split == "train", transform=transform, download=True)
        except (OSError, RuntimeError) as error:  # the second for a damaged file
            parser.error(f"CIFAR could not be downloaded ({error}); give --data a folder of pictures")
    if len(dataset.classes) > args.classes:
        parser.error(f"--classes is {args.classes}, but the data have {len(dataset.classes)}")
    kept = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0))[: args.subset]
    examples = [dataset[index] for index in track(kept.tolist(), f"reading {split}", transient=True)]
    return [each.to(device) for each in torch.utils.data.default_collate(examples)]


def conv_block(inputs, width):
    first = [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU(inplace=True), nn.BatchNorm2d(width)]
    second = [nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True), nn.BatchNorm2d(width)]
    return [*first, *second, nn.MaxPool2d(2), nn.Dropout(0.01)]


def dense_block(inputs, width):
    return [nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.BatchNorm1d(width), nn.Dropout(0.01)]


(train_images, train_labels), (test_images, test_labels) = load("train"), load("test")

torch.manual_seed(0)
model = nn.Sequential(
    *conv_block(3, 32),
    *conv_block(32, 64),
    *(conv_block(64, 128) if args.classes == 100 else []),
    nn.Flatten(),
    *dense_block(128 * 4 * 4 if args.classes == 100 else 64 * 8 * 8, 512),
    *dense_block(512, 1024),
    nn.Linear(1024, args.classes),
).to(device, memory_format=layout)

params, ball = list(model.named_parameters()), fw.LinfBall(10.0)
if args.optimizer == "dcfw":
    # lr is the paper's 1/L. Each gradient serves for up to 10,000 Frank-Wolfe steps of an inner loop.
    optimizer = fw.DCFW(
        params, lr=0.1, constraint=ball, momentum=0, inner_tol="adaptive", max_inner_steps=10_000, fused=fused
    )
    # The paper's rate is constant. If the test accuracy swings, try CosineAnnealingLR over all steps.
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1.0)
else:
    optimizer = fw.StochasticFW(params, lr=1.0, constraint=ball, momentum=0, rescale=None, fused=fused)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 2 / (step + 2))

for epoch in range(1, args.epochs + 1):
    model.train()
    train_loss, order = 0.0, torch.randperm(len(train_labels), device=device)
    batches = order.tensor_split(list(range(256, len(order) - 1, 256)))  # batch norm needs two images
    for batch in track(batches, f"epoch {epoch}", transient=True):
        optimizer.zero_grad()
        with bfloat16:
            logits = model(train_images[batch].contiguous(memory_format=layout))
        loss = nn.functional.cross_entropy(logits.float(), train_labels[batch])
        loss.backward()
        optimizer.step()
        scheduler.step()
        train_loss += loss.detach() * len(batch) / len(order)

    model.eval()
    with torch.no_grad(), bfloat16:
        logits = torch.cat([model(images) for images in test_images.split(256)])
    accuracy = (logits.argmax(1) == test_labels).float().mean()
    print(f"epoch {epoch}: train loss {train_loss:.4f}, test accuracy {accuracy:.2%}")

print(fw.report(optimizer))
