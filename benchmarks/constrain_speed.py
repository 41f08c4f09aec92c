"""What `constrain` costs beside the usual ways to the same end, on one thread of a CPU.

python benchmarks/constrain_speed.py [box] [orthogonal] [--seconds 12] [--seeds 2]

Times are the process's own, and the ways take turns. GeoTorch and POGO (pogo-torch) are included
if they are installed.
"""

import argparse
import math
import statistics
import time
from functools import partial
from importlib.util import find_spec

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import parametrizations

import torch_fw as fw


def in_turns(works, seconds):
    """Return each work's times, a round at a time, for about that long. A round goes there and back."""
    times, end = {name: [] for name in works}, time.process_time() + seconds
    for work in works.values():
        work()
    while time.process_time() < end or min(map(len, times.values())) < 2:
        spent = dict.fromkeys(works, 0.0)
        for name in [*works, *reversed(works)]:
            start = time.process_time()
            works[name]()
            spent[name] += time.process_time() - start
        for name in works:
            times[name].append(spent[name] / 2)
    return times


# A box

SHAPES = {
    "perceptron 64-128-10": [(128, 64), (128,), (10, 128), (10,)],
    "24 layers of 512 × 512": [(512, 512), (512,)] * 24,
}
BOXES = {fw.NonNegative(): (0, None), fw.Box(0, 0.5): (0, 0.5)}


def box_steps(shapes, box):
    """Return the two ways to step. They share all tensors, so that neither is luckier in its memory."""
    model = nn.ParameterList(torch.rand(shape) / 2 for shape in shapes)
    params = list(model)
    for param in params:
        param.grad = torch.randn_like(param)
    theirs, ours = torch.optim.AdamW(params), torch.optim.AdamW(params)
    ours.state = theirs.state
    fw.constrain(ours, model, {"*": box})
    lower, upper = BOXES[box]

    def by_hand():
        theirs.step()
        with torch.no_grad():
            for param in params:
                param.clamp_(lower, upper)

    return {"by hand": by_hand, "constrain": lambda: ours.step()}  # `ours.step` alone would let it die


def box(args):
    print("| Model | Set | AdamW and `clamp_`, ms | AdamW and `constrain`, ms | Ratio | Its quartiles |")
    print("|---|---|---|---|---|---|")
    for name, shapes in SHAPES.items():
        for each in BOXES:
            by_hand, ours = in_turns(box_steps(shapes, each), args.seconds).values()
            low, ratio, high = statistics.quantiles([a / b for a, b in zip(ours, by_hand, strict=True)])
            cells = " | ".join(f"{1000 * statistics.median(times):.3g}" for times in (by_hand, ours))
            print(f"| {name} | `{each}` | {cells} | {ratio:.3f} | {low:.3f} to {high:.3f} |", flush=True)


# Orthogonal weights


class Recurrent(nn.Module):
    """Reads a digit one pixel at a time."""

    free_lr = 0.081  # the best for PyTorch's Cayley map when one rate serves all weights

    def __init__(self, width=128):
        super().__init__()
        self.first, self.last = nn.Linear(1, width, bias=False), nn.Linear(width, 10)
        self.square = nn.ModuleList([nn.Linear(width, width, bias=False)])
        nn.init.normal_(self.first.weight, std=0.1)

    def forward(self, x):
        weight = self.square[0].weight.T  # read once, since a parametrization computes it at each reading
        state = x.new_zeros(len(x), len(weight))
        for pixel in self.first(x.T[..., None]):
            state = torch.addmm(pixel, state, weight).tanh()
        return self.last(state)


class Stack(nn.Module):
    free_lr = 0.009

    def __init__(self, width=256, depth=4):
        super().__init__()
        self.first, self.last = nn.Linear(64, width), nn.Linear(width, 10)
        self.square = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))

    def forward(self, x):
        x = self.first(x)
        for layer in self.square:
            x = layer(x).relu()
        return self.last(x)


def with_geotorch(layer, triv):
    import geotorch

    start = layer.weight.detach().clone()
    geotorch.orthogonal(layer, triv=triv)
    layer.weight = start


TASKS = {"A recurrent network of width 128, 64 pixels long": Recurrent, "Four layers of width 256": Stack}
OURS, DEFAULT = "constrain", "PyTorch, matrix_exp"
WAYS = {"no constraint": None, OURS: None}
for name in ("matrix_exp", "cayley", "householder"):
    WAYS[f"PyTorch, {name}"] = partial(parametrizations.orthogonal, orthogonal_map=name)
for name in ("expm", "cayley") if find_spec("geotorch") else ():
    WAYS[f"GeoTorch, {name}"] = partial(with_geotorch, triv=name)
if find_spec("pogo"):
    WAYS["POGO"] = None


def digits():
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    parts = zip(("train", "validation", "test"), order.tensor_split([1000, 1400]), strict=True)
    return {name: (torch.tensor(pixels).float()[at] / 16, torch.tensor(labels)[at]) for name, at in parts}


class Training:
    """Adam on batches of 64. For a seed, every way starts from the same weights and sees the same batches."""

    def __init__(self, task, way, data, seed=0):
        torch.manual_seed(seed)
        self.model, self.data, self.batches = task(), data, torch.Generator().manual_seed(seed)
        for layer in self.model.square:
            nn.init.orthogonal_(layer.weight)
        for layer in self.model.square if WAYS[way] else ():
            WAYS[way](layer)
        # A rate means another step in each parametrization, so the orthogonal weights have their own.
        square = [param for param in self.model.square.parameters() if param.ndim == 2]
        free = [param for param in self.model.parameters() if all(param is not each for each in square)]
        self.optimizers = [torch.optim.Adam([{"params": square}, {"params": free}], lr=0.003)]
        if way == "POGO":
            from pogo import POGO, base

            theirs = POGO(square, base.VectorAdam(), 0.003, flatten_fn=lambda x: x[None])
            self.optimizers = [theirs, torch.optim.Adam(free, lr=0.003)]
        if way == OURS:
            fw.constrain(self.optimizers, self.model, {"square.*.weight": fw.Orthogonal()})

    def step(self):
        inputs, labels = self.data["train"]
        batch = torch.randint(len(labels), [64], generator=self.batches)
        self.model.zero_grad()
        nn.functional.cross_entropy(self.model(inputs[batch]), labels[batch]).backward()
        for optimizer in self.optimizers:
            optimizer.step()

    def run(self, lr, seconds):
        """Train for that long, while the rates fall to zero, and return the figures."""
        start, figures = time.process_time(), {"steps": 0}
        while (spent := time.process_time() - start) < seconds:
            groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]
            for group, rate in zip(groups, (lr, self.model.free_lr), strict=True):
                group["lr"] = rate * (1 - spent / seconds)
            self.step()
            figures["steps"] += 1
        with torch.no_grad():
            for name, (inputs, labels) in self.data.items():
                loss = float(nn.functional.cross_entropy(self.model(inputs), labels))
                figures[name] = loss if math.isfinite(loss) else math.inf
            weights = torch.stack([layer.weight for layer in self.model.square]).double()
            figures["error"] = float((weights @ weights.mT - torch.eye(weights.shape[1])).abs().max())
        return figures


def tune(run, first):
    """Search rates a factor of 3 apart until the best lies inside the grid. Return it, and its figures."""
    tried, best = {}, 0
    while missing := [power for power in (best - 1, best, best + 1) if power not in tried]:
        tried |= {power: run(first * 3**power) for power in missing}
        best = min(tried, key=lambda power: tried[power]["validation"])
    return first * 3**best, tried[best]


def orthogonal(args):
    data = digits()
    for title, task in TASKS.items():
        times = in_turns({way: Training(task, way, data).step for way in WAYS}, args.seconds)
        speed = {way: 1 / statistics.median(each) for way, each in times.items()}
        trained = {OURS, DEFAULT}
        for library in ("PyTorch", "GeoTorch", "POGO"):
            trained.add(max((way for way in WAYS if way.startswith(library)), key=speed.get, default=OURS))
        print(f"\n{title}, after {args.seconds:g} s; means of {args.seeds} seeds\n")
        print("| Way | Steps a second | Ours ÷ it | Steps | Rate | Training loss | Test loss | Error |")
        print("|---|---|---|---|---|---|---|---|")
        for way in WAYS:
            cells = [way, f"{speed[way]:.3g}", f"{speed[OURS] / speed[way]:.2f}", *[""] * 5]
            if way in trained:

                def run(lr, seed=0, task=task, way=way):
                    return Training(task, way, data, seed).run(lr, args.seconds)

                lr, first = tune(run, task.free_lr / 3)
                runs = [first, *(run(lr, seed) for seed in range(1, args.seeds))]
                mean = {name: statistics.mean(each[name] for each in runs) for name in first}
                tests = ", ".join(f"{each['test']:.3f}" for each in runs)
                cells[3:] = f"{mean['steps']:.0f}", f"{lr:.2g}", f"{mean['train']:.4f}"
                cells += f"{mean['test']:.3f} ({tests})", f"{mean['error']:.0e}"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parts = {"box": box, "orthogonal": orthogonal}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=" or ".join(parts))
    parser.add_argument("--seconds", type=float, default=12, help="the length of a timing or a training run")
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in parts]:
        parser.error(f"choose from {', '.join(parts)}, got {unknown[0]!r}")
    torch.set_num_threads(1)
    for name in args.parts:
        parts[name](args)
