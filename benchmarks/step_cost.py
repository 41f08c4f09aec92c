"""The cost of `step()` against AdamW, measured side by side.

python benchmarks/step_cost.py [--device cuda] [--models CNN ResNet-50 GPT-2] [--threads 1 2]

With `--against CHECKOUT`, each row is timed against the same row of another version instead.
"""

import argparse
import importlib.util
import os
import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import networks
import torch
from timing import least_times
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fw as fw

BOX = {"constraint": fw.LinfBall(10.0)}
SLIDING = {**BOX, "inner_tol": 0}  # so that all four inner steps run
ROUNDS = {"tiny": 300, "CNN": 30, "ResNet-18": 12, "ResNet-50": 6, "GPT-2": 2}
CONTENDERS = {
    "AdamW(fused)": partial(torch.optim.AdamW, fused=True),
    "AdamW": torch.optim.AdamW,
    "StochasticFW": partial(fw.StochasticFW, **BOX),
    "StochasticFW(foreach)": partial(fw.StochasticFW, **BOX, foreach=True),
    "DCFW": partial(fw.DCFW, **BOX),
    "DCFW(fused, 4 steps)": partial(fw.DCFW, **SLIDING, fused=True),
    "DCFW(foreach)": partial(fw.DCFW, **BOX, foreach=True),
    "DCFW(update)": partial(fw.DCFW, **BOX, foreach=False),
    "AdamFW": partial(fw.AdamFW, **BOX),
    "AdamFW(foreach)": partial(fw.AdamFW, **BOX, foreach=True),
    "DCFW(projection, fused)": partial(fw.DCFW, **BOX, subproblem="projection", fused=True),
    "AdamFW(projection, fused)": partial(fw.AdamFW, **BOX, subproblem="projection", fused=True),
    "DCFW on L2Ball": partial(fw.DCFW, constraint=fw.L2Ball(1e3), inner_tol=0),
    "DCFW on L1Ball": partial(fw.DCFW, constraint=fw.L1Ball(1e7)),
}


def shapes_of(name):
    if name == "tiny":  # as many tensors as ResNet-50 has, so that Python's time is all
        return [(8,)] * 161
    if name == "ResNet-18":
        from torchvision.models import resnet18

        return [param.shape for param in resnet18().parameters()]
    return [param.shape for param in networks.build(name, "meta").parameters()]


def build(make, gradients):
    params = [torch.nn.Parameter(torch.randn_like(g) * 0.02) for g in gradients]
    for param, gradient in zip(params, gradients, strict=True):
        param.grad = gradient
    return make(params)


class Census(TorchDispatchMode):
    """Counts operator calls, and follows the bytes of the tensors that they create."""

    def __init__(self):
        super().__init__()
        self.calls, self.peak, self.live = 0, 0, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls += not func.is_view
        if not func.is_view and not func._schema.is_mutable:
            for tensor in result if isinstance(result, (list, tuple)) else [result]:
                if isinstance(tensor, torch.Tensor):
                    storage = tensor.untyped_storage()
                    self.live[torch.multiprocessing.reductions.StorageWeakRef(storage)] = storage.nbytes()
            self.live = {ref: size for ref, size in self.live.items() if not ref.expired()}
            self.peak = max(self.peak, sum(self.live.values()))
        return result


def census(optimizer):
    """Return a step's operator calls, and its temporary bytes."""
    with Census() as seen:
        optimizer.step()
    return seen.calls, seen.peak


def compare(model, arguments, device):
    gradients = [torch.randn(shape, device=device) * 1e-3 for shape in shapes_of(model)]
    largest = max(g.nbytes for g in gradients)
    print(f"\n{model}: {sum(g.numel() for g in gradients):,} weights in {len(gradients)} tensors")
    print(f"{'':27}threads      ms  × fused  × default   calls  extra memory / largest tensor  first step")
    baselines = {name: build(CONTENDERS[name], gradients) for name in ("AdamW(fused)", "AdamW")}
    ours = [name for name in CONTENDERS if name not in baselines and arguments.only in name]
    # A few at a time beside the baselines, so that GPT-2 fits in memory.
    for start in range(0, len(ours), 5):
        optimizers, first = dict(baselines), {}
        for name in ours[start : start + 5]:
            begin = time.perf_counter()
            optimizers[name] = build(CONTENDERS[name], gradients)
            optimizers[name].step()
            first[name] = f"{time.perf_counter() - begin:.2f} s"
        for threads in arguments.threads:
            torch.set_num_threads(threads)
            least = least_times({name: each.step for name, each in optimizers.items()}, device, ROUNDS[model])
            for name in least if start == 0 else first:
                calls, extra = census(optimizers[name])
                print(
                    f"{name:27}{threads:7}{least[name] * 1e3:8.2f}{least[name] / least['AdamW(fused)']:9.2f}"
                    f"{least[name] / least['AdamW']:11.2f}{calls:8}{extra / largest:31.1f}",
                    first.get(name, ""),
                )


def against(checkout, model, arguments):
    if "other" not in sys.modules:
        spec = importlib.util.spec_from_file_location("other", checkout / "torch_fw" / "__init__.py")
        sys.modules["other"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["other"])
    gradients = [torch.randn(shape, device=arguments.device) * 1e-3 for shape in shapes_of(model)]
    print(f"\n{model:27}threads      ms  × {checkout}")
    for name, make in CONTENDERS.items():
        if not name.startswith("AdamW") and arguments.only in name:
            options = make.keywords | {"constraint": repr(make.keywords["constraint"])}
            theirs = partial(getattr(sys.modules["other"], make.func.__name__), **options)
            steps = {"ours": build(make, gradients).step, "theirs": build(theirs, gradients).step}
            for threads in arguments.threads:
                torch.set_num_threads(threads)
                least = least_times(steps, arguments.device, ROUNDS[model])
                print(f"{name:27}{threads:7}{least['ours'] * 1e3:8.1f}{least['ours'] / least['theirs']:8.2f}")


def share_of_training(device):
    from torch_fw.recipes.models import paper_cnn

    model = paper_cnn(10).to(device)
    images, labels = torch.randn(256, 3, 32, 32, device=device), torch.randint(10, (256,), device=device)

    def backward(fast):
        model.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=fast):
            torch.nn.functional.cross_entropy(model(images), labels).backward()

    for fast in (False, True):
        if fast:
            model, images = (each.to(memory_format=torch.channels_last) for each in (model, images))
        works = {"backward": partial(backward, fast), "AdamW": torch.optim.AdamW(model.parameters()).step}
        for kind in (fw.StochasticFW, fw.DCFW, fw.AdamFW):
            works[kind.__name__] = kind(model.parameters(), lr=1e-3, **BOX).step
        least = least_times(works, device, 4)
        rest = least.pop("backward")
        shares = ", ".join(f"{name} {own / (own + rest):.1%}" for name, own in least.items())
        print(f"\nShare of a CIFAR-10 step ({'bfloat16, channels_last' if fast else 'float32'}): {shares}")


def before_the_launch(device):
    """Time the Triton path with its launches left out. On a CPU that is all of Python's share."""
    gradients = [torch.randn(shape, device=device) for shape in shapes_of("tiny")]
    with (
        patch.dict(os.environ, TORCH_FW_FUSED="triton"),
        patch("torch_fw.optim._fast.triton_step.Kind.launch", lambda *_: None),
    ):
        steps = {
            name: build(CONTENDERS[name], gradients).step for name in ("AdamW(fused)", "DCFW(fused, 4 steps)")
        }
        base, ours = least_times(steps, device, ROUNDS["tiny"]).values()
    print(f"\nThe Triton path without its launches: {ours * 1e3:.2f} ms, {ours / base:.2f} × fused AdamW")


def scaling(device):
    print("\nTime for 10× the size (20 tensors of 10⁶ → 10⁷), and 10× the tensors (200 → 2000 of 10³)")
    cases = {"small": (20, 10**6), "large": (20, 10**7), "few": (200, 1000), "many": (2000, 1000)}
    gradients = {case: list(torch.randn(shape, device=device) * 1e-3) for case, shape in cases.items()}
    for name in ("AdamW(fused)", "AdamW", "StochasticFW", "DCFW", "DCFW(foreach)"):
        least = least_times(
            {case: build(CONTENDERS[name], g).step for case, g in gradients.items()}, device, 2
        )
        print(f"{name:27}{least['large'] / least['small']:6.1f}{least['many'] / least['few']:6.1f}")


EXTRAS = {"share": share_of_training, "triton": before_the_launch, "scaling": scaling}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--models", nargs="*", default=list(ROUNDS), choices=list(ROUNDS))
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--only", default="", help="keep the optimizers whose name holds this")
    parser.add_argument("--extras", nargs="*", default=list(EXTRAS), choices=list(EXTRAS))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    for model in arguments.models:
        if arguments.against:
            against(arguments.against, model, arguments)
        else:
            compare(model, arguments, arguments.device)
    for extra in [] if arguments.against else arguments.extras:
        EXTRAS[extra](arguments.device)


if __name__ == "__main__":
    main()
