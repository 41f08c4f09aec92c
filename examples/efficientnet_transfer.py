"""The transfer learning of Maskan et al. (2025): a linear layer on a frozen EfficientNet-B0, on CIFAR.

    python examples/efficientnet_transfer.py --classes 10 --optimizer dcfw

The features of 60,000 images take about half an hour on one CPU core. For a first look, add `--subset 1000`.
"""

import argparse
import ctypes
import platform
import shutil
from pathlib import Path

import timm
import torch
from rich.progress import track
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision import datasets

import torch_fw as fw

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--data", type=Path, help="holds train/ and test/ of class folders; default: download")
parser.add_argument("--classes", type=int, choices=[10, 100], default=10)
parser.add_argument("--optimizer", choices=["dcfw", "frank_wolfe"], default="dcfw")
parser.add_argument("--epochs", type=int, default=100)
parser.add_argument("--subset", type=int, metavar="N", help="keep N images of each split")
parser.add_argument(
    "--backbone", default="efficientnet_b0.ra_in1k", help="a timm name (default: %(default)s)"
)
args = parser.parse_args()
if args.subset is not None and args.subset < 1:
    parser.error(f"--subset must be at least 1, got {args.subset}")
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"

# These change only the speed on a CPU, and the rounding.
fused = True if device == "cpu" and shutil.which("c++") else None
if platform.libc_ver()[0] == "glibc":  # have malloc keep large blocks, in place of mapping each one anew
    ctypes.CDLL(None).mallopt(-4, 0)  # M_MMAP_MAX
    ctypes.CDLL(None).mallopt(-1, 2**31 - 1)  # M_TRIM_THRESHOLD

# The weights come with the scaling, crop and normalisation that they expect.
try:
    backbone = timm.create_model(args.backbone, pretrained=True, num_classes=0)
except (OSError, RuntimeError) as error:
    parser.error(f"{args.backbone} could not be loaded ({error}); see --backbone")
transform = timm.data.create_transform(**timm.data.resolve_model_data_config(backbone))
backbone.eval().to(device, memory_format=torch.channels_last)


@torch.no_grad()
def load(split):
    """Return the features and labels of a split. The backbone is frozen, so once is enough."""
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
    features, labels = [], []
    for images, answers in track(DataLoader(Subset(dataset, kept.tolist()), 16), f"features of {split}"):
        features.append(backbone(images.to(device, memory_format=torch.channels_last)))
        labels.append(answers)
    return torch.cat(features), torch.cat(labels).to(device)


(train_features, train_labels), (test_features, test_labels) = load("train"), load("test")

torch.manual_seed(0)
model = nn.Sequential(nn.Dropout(0.2), nn.Linear(train_features.shape[1], args.classes)).to(device)

params, ball = list(model.named_parameters()), fw.LinfBall(10.0)
if args.optimizer == "dcfw":
    # lr is the paper's 1/L. Each gradient serves for up to 2,000 Frank-Wolfe steps of an inner loop.
    optimizer = fw.DCFW(
        params, lr=0.1, constraint=ball, momentum=0, inner_tol="adaptive", max_inner_steps=2000, fused=fused
    )
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1.0)
else:
    optimizer = fw.StochasticFW(params, lr=1.0, constraint=ball, momentum=0, rescale=None, fused=fused)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 2 / (step + 2))

for epoch in range(1, args.epochs + 1):
    model.train()
    train_loss, order = 0.0, torch.randperm(len(train_labels), device=device)
    for batch in track(order.split(256), f"epoch {epoch}", transient=True):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(train_features[batch]), train_labels[batch])
        loss.backward()
        optimizer.step()
        scheduler.step()
        train_loss += loss.detach() * len(batch) / len(order)

    model.eval()
    with torch.no_grad():
        logits = model(test_features)
    accuracy = (logits.argmax(1) == test_labels).float().mean()
    print(f"epoch {epoch}: train loss {train_loss:.4f}, test accuracy {accuracy:.2%}")

print(fw.report(optimizer))
