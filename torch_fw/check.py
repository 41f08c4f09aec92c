"""`torch-fw check`: holds this machine's devices and ranks against the plain path on the CPU."""

import io
import math
import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import __version__
from .constraints import Constraint, parse_constraint
from .optim import DCFW, AdagradFW, AdamFW, SpectralFW, StochasticFW

Make = Callable[..., torch.optim.Optimizer]

_KINDS: list[Make] = [StochasticFW, DCFW, AdamFW, AdagradFW, SpectralFW]
#: A set for each fast path, and whether it is fused.
_PATHS = [
    *(("LinfBall(0.1)", False), ("Box(-0.1, 0.2)", True), ("L2Ball(1)", False), ("L1Ball(9)", False)),
    *(("KSupportBall(1, 0.1)", False), ("PerSlice(L2Ball(0.3))", False), ("NuclearBall(3)", False)),
    *(("SpectralBall(0.3)", False), ("Blocks(SpectralBall(0.3, steps=5), 2)", False)),
]
_SHAPES = [(12, 8), (12, 8), (520, 64)]  # two that are stacked, and one that goes alone
#: The error allowed in what three steps change. In float32 rounding can pick another vertex, and a GPU's
#: spectral oracle works in bfloat16.
_ALLOWED = {torch.float64: 1e-6, torch.float32: 0.1}
_CPU = torch.device("cpu")


class _Plain(Constraint):
    """A set with nothing but its oracle, so that no short cut applies."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint

    def lmo(self, direction: Tensor) -> Tensor:
        return self.constraint.lmo(direction)

    def diameter(self, shape: Any) -> float:
        return self.constraint.diameter(shape)


def _noise(shape: Any, seed: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), device="cpu")


def _start(constraint: Constraint, dtype: torch.dtype) -> list[Tensor]:
    return [(constraint.lmo(_noise(shape, 99 + seed)) * 0.7).to(dtype) for seed, shape in enumerate(_SHAPES)]


def _train(make: Make, start: list[Tensor], place: Callable[[Tensor], Any], resume: bool = False) -> Tensor:
    """Return all weights after three steps, in one row on the CPU."""
    params: list[Any] = [torch.nn.Parameter(place(x.clone())) for x in start]
    optimizer = make(params)
    for step in range(3):
        for index, param in enumerate(params):
            param.grad = place(_noise(param.shape, 9 * step + index).to(param.dtype))
        optimizer.step()
        if resume and step == 0:
            torch.save(optimizer.state_dict(), file := io.BytesIO())
            optimizer = make(params)
            optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True))
    return _joined([getattr(param, "full_tensor", param.detach)().detach() for param in params])


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([each.cpu().flatten() for each in tensors])


def _error(kind: Make, constraint: Constraint, dtype: torch.dtype, place: Any, **options: Any) -> str:
    start = _start(constraint, dtype)
    expected = _train(partial(kind, constraint=_Plain(constraint)), start, Tensor.cpu)
    actual = _train(partial(kind, constraint=constraint, **options), start, place)
    error = float((actual - expected).norm() / (expected - _joined(start)).norm())
    if not error <= _ALLOWED[dtype]:
        raise AssertionError(f"off by {error:.1e} of the change, in {dtype}")
    return f"{error:.0e}"


def _inside(
    kind: Make, constraint: Constraint, dtype: torch.dtype, flag: str, place: Any, **options: Any
) -> str:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(flag)
    try:  # such a step ends at a vertex, where there is least room
        ends = _train(
            partial(kind, lr=1e6, constraint=constraint, **options), _start(constraint, dtype), place
        )
    finally:
        torch.set_float32_matmul_precision(before)
    if not all(
        map(constraint.contains, map(Tensor.view, ends.split(list(map(math.prod, _SHAPES))), _SHAPES))
    ):
        raise AssertionError("the weights left the set")
    return "ok"


def _resumes(kind: Make, constraint: Constraint, place: Any, **options: Any) -> str:
    run = partial(
        _train, partial(kind, constraint=constraint, **options), _start(constraint, torch.float32), place
    )
    if not torch.equal(run(), run(resume=True)):
        raise AssertionError("the resumed run differs")
    return "ok"


def _checks(device: torch.device, constraint: Constraint, fused: bool) -> dict[str, Callable[[Make], str]]:
    """Return each column's check, which takes the optimizer."""
    given: dict[str, Any] = {"constraint": constraint, "place": lambda x: x.to(device), "fused": fused}
    exact = torch.float32 if fused or device.type == "mps" else torch.float64  # each dtype compiles anew
    checks: dict[str, Callable[[Make], str]] = {
        "error": partial(_error, dtype=exact, **given),
        "inside": partial(_inside, dtype=torch.float32, flag="highest", **given),
        "TF32": partial(_inside, dtype=torch.float32, flag="high", **given),
        "bfloat16": partial(_inside, dtype=torch.bfloat16, flag="highest", **given),
        "resume": partial(_resumes, **given),
    }
    if dist.is_available() and dist.is_initialized() and device.type != "mps":
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.tensor import Shard, distribute_tensor

        mesh = init_device_mesh(device.type, (dist.get_world_size(),))
        checks["replicas"] = partial(_error, dtype=exact, process_group=dist.group.WORLD, **given)
        shard = partial(distribute_tensor, device_mesh=mesh, placements=[Shard(0)])
        sharded: dict[str, Any] = given | {"place": lambda x: shard(x.to(device))}
        checks["shards"] = partial(_error, dtype=exact, **sharded)
    return checks


def _table(device: torch.device, failures: list[str]) -> Iterator[str]:
    for index, (text, fused) in enumerate(_PATHS):
        name, checks = text + ", fused" * fused, _checks(device, parse_constraint(text), fused)
        if index == 0:
            yield f"{f'{device}, every optimizer':40}" + "".join(f"{column:10}" for column in checks)
        cells = []
        for column, check in checks.items():
            found = []
            for kind in _KINDS:
                try:
                    found.append(check(kind))
                except Exception as error:  # a bug report wants the other rows too
                    found.append("skipped" if "fused=True cannot be used" in str(error) else "FAILED")
                    if found[-1] == "FAILED":
                        failures.append(f"{device}, {name}, {kind.__name__}, {column}: {error!r:.300}")
            cells.append(
                max(found, key=lambda cell: float(cell) if cell[0].isdigit() else 1 + (cell == "FAILED"))
            )
        yield f"{name:40}" + "".join(f"{cell:10}" for cell in cells)


def _timing(device: torch.device) -> str:
    width = 256 if device.type == "cpu" else 1024
    layers = [torch.nn.TransformerEncoderLayer(width, 4, 4 * width, device=device) for _ in range(4)]
    params = list((model := torch.nn.Sequential(*layers)).parameters())
    for param in params:
        param.grad = torch.randn_like(param)
    optimizers = {
        "AdamW": torch.optim.AdamW(params),
        "StochasticFW in a box": StochasticFW(params, 1e-3, constraint="LinfBall(9)"),
        "AdamFW in a box": AdamFW(params, constraint="LinfBall(9)"),
        "SpectralFW": SpectralFW(model),
    }
    wait = getattr(torch, device.type).synchronize
    least = dict.fromkeys(optimizers, math.inf)
    for name in list(optimizers) * 3:
        for _ in range(2):  # the first finds that another optimizer has moved the weights
            wait()
            start = time.perf_counter()
            optimizers[name].step()
            wait()
            least[name] = min(least[name], time.perf_counter() - start)
    base = least.pop("AdamW")
    ratios = ", ".join(f"{name} {seconds / base:.2f}" for name, seconds in least.items())
    return f"A step at width {width}, as a multiple of AdamW's {base * 1e3:.1f} ms: {ratios}"


def _devices(wanted: str | None) -> list[torch.device]:
    found = [_CPU]
    if torch.cuda.is_available():
        found.append(torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))))
    elif torch.backends.mps.is_available():
        found.append(torch.device("mps"))
    if wanted is None:
        return found[-1:] if "WORLD_SIZE" in os.environ else found
    kind, _, index = wanted.partition(":")
    chosen = [device for device in found if device.type == kind]
    if not chosen or (index and not (kind == "cuda" and index.isdecimal())):
        raise ValueError(f"--device must be one of {', '.join(each.type for each in found)}, got {wanted!r}")
    return [torch.device(wanted)] if index else chosen


def main(device: str | None = None) -> int:
    """Print the table, and return 1 if anything failed. Under `torchrun` the ranks are checked too."""
    devices, failures, size = _devices(device), list[str](), int(os.environ.get("WORLD_SIZE", 1))
    for each in devices:
        if each.type == "cuda" and each.index >= torch.cuda.device_count():
            raise ValueError(f"{each} does not exist: this process sees {torch.cuda.device_count()} GPUs")
        if each.type == "cuda":
            torch.cuda.set_device(each)
    if size > 1:
        dist.init_process_group("nccl" if devices[0].type == "cuda" else "gloo")
    say: Any = partial(print, flush=True) if size == 1 or dist.get_rank() == 0 else len
    say(f"torch_fw {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    say(f"{platform.platform()}, threads: {torch.get_num_threads()}, ranks: {size}")
    for each in devices:
        say(f"\n{torch.cuda.get_device_name(each)}, CUDA {torch.version.cuda}" if each.type == "cuda" else "")
        for line in _table(each, failures):
            say(line.rstrip())
        say(_timing(each))
    if size > 1:
        if dist.get_rank():
            print(*(f"rank {dist.get_rank()}, {each}\n" for each in failures), sep="", end="", flush=True)
        count = torch.tensor(len(failures), device=devices[0] if devices[0].type == "cuda" else _CPU)
        dist.all_reduce(count)
        failures += ["and others, on other ranks"] * (int(count) > len(failures))
        dist.destroy_process_group()
    say("\n".join(["", *failures, "Some checks failed" if failures else "All checks passed"]))
    return int(bool(failures))
