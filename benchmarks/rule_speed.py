"""A training step under a joint ℓ2 ball, `Sum` and `Polytope`, beside projections written by hand.

python benchmarks/rule_speed.py [joint] [sum] [polytope] [--seconds 12]

Times are the process's own, on one thread, and the ways take turns.
"""

import argparse
import statistics
from functools import partial

import numpy as np
import torch
from constrain_speed import in_turns
from torch import nn

import torch_fw as fw


def stepper(loss, optimizer, after=lambda: None):
    def step():
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        with torch.no_grad():
            after()

    return step


def joint_ball(kind, batch, size, radius=0.1):
    from torchvision.models import resnet18

    images, labels, steps = torch.randn(batch, 3, size, size), torch.randint(10, [batch]), {}
    for way in ("by hand", "constrain"):
        model = resnet18(num_classes=10)
        params, optimizer = list(model.parameters()), kind(model.parameters(), 1e-3)
        centers = [param.detach().clone() for param in params]

        def project(params=params, centers=centers):
            norm = torch.stack([torch.dist(*pair) for pair in zip(params, centers, strict=True)]).norm()
            torch._foreach_lerp_(params, centers, 1 - min(1, radius / float(norm)))

        def loss(model=model):
            return nn.functional.cross_entropy(model(images), labels)

        if way == "constrain":
            fw.constrain(optimizer, model, fw.Rule("*", fw.L2Ball(radius), centered=True, joint=True))
        steps[way] = stepper(loss, optimizer, *[project] * (way == "by hand"))
    return steps


def portfolio(size, constraint=None):
    """Adam on the variance less the mean of 256 days' returns. With no set, the sum is kept by hand."""
    torch.manual_seed(0)
    returns, shares = torch.randn(256, size) + torch.randn(size) / 4, torch.full((size,), 1 / size)
    optimizer = torch.optim.Adam([shares.requires_grad_()], 0.3 / size)

    def loss():
        return (daily := returns @ shares).var() - daily.mean()

    if constraint is None:
        return stepper(loss, optimizer, lambda: shares.sub_(shares.mean() - 1 / size))
    fw.constrain(optimizer, shares, constraint)
    return stepper(loss, optimizer)


def sector_caps(size):
    sectors = np.eye(9)[:, np.arange(size) % 9]
    return fw.Polytope(sectors, [0.14] * 9, np.ones((1, size)), [1], bounds=(0, 1))


ROWS = {
    "joint": {
        f"ResNet-18, {kind.__name__}, {batch} images of {size} pixels": partial(joint_ball, kind, batch, size)
        for kind in (torch.optim.SGD, torch.optim.AdamW)
        for batch, size in ((128, 32), (16, 224))
    },
    "sum": {"`Sum`, 50 weights": lambda: {"by hand": portfolio(50), "constrain": portfolio(50, fw.Sum(1))}},
    "polytope": {
        "`Polytope` with ten rows: 50 weights, and 400": lambda: {
            size: portfolio(size, sector_caps(size)) for size in (50, 400)
        }
    },
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--seconds", type=float, default=12, help="for each row")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in ROWS]:
        parser.error(f"choose from {', '.join(ROWS)}, got {unknown[0]!r}")
    torch.set_num_threads(1)
    print("| Step | By hand, or the first, ms | `constrain`, or the second, ms | Ratio |\n|---|---|---|---|")
    for name, build in (row for part in args.parts for row in ROWS[part].items()):
        first, second = in_turns(build(), args.seconds).values()
        ratio = statistics.median(b / a for a, b in zip(first, second, strict=True))
        cells = " | ".join(f"{1000 * statistics.median(times):.4g}" for times in (first, second))
        print(f"| {name} | {cells} | {ratio:.2f} |", flush=True)
