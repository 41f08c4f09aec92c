"""`torch-fw check`: holds this machine's devices and ranks against `update` on the CPU."""

import io
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import __version__
from .constraints import Constraint, NuclearBall, SpectralBall, parse_constraint
from .optim import DCFW, AdagradFW, AdamFW, SpectralFW, StochasticFW, constrain

Make = Callable[..., torch.optim.Optimizer]


def constrained_adam(
    params: list[Tensor], constraint: Constraint, lr: float = 0.01, within: int = 0, **_: Any
) -> Any:
    optimizer = torch.optim.Adam(params, lr, eps=1)  # or a corrected gradient's rounding takes a full step
    constrain(optimizer, torch.nn.ParameterList(params), {"*": constraint}, within=within)
    return optimizer


def gradual_adam(params: list[Tensor], **options: Any) -> Any:
    return constrained_adam(params, within=2, **options)


_OURS: list[Make] = [StochasticFW, DCFW, AdamFW, AdagradFW, SpectralFW]
_WITH_AN_ORACLE = [
    *("LinfBall(0.1)", "Box(-0.1, 0.2)", "L2Ball(1)", "L1Ball(9)", "KSupportBall(1, 0.1)"),
    *(
        "PerSlice(L2Ball(0.3))",
        "NuclearBall(3)",
        "SpectralBall(0.3)",
        "Blocks(SpectralBall(0.3, steps=5), 2)",
    ),
]
_PROJECTED = [
    *("NonNegative()", "L1Ball(9)", "SpectralBall(0.3, steps=5)", "Increasing()", "UnitNorm(1)"),
    *("NonNegative() & L2Ball(1)", "Box(-0.1, 0.2) & L2Ball(1)", "Box(0, 0.1) & Simplex(2)"),
    "L1Ball(9) & L2Ball(1)",
]
_GRADUAL = ["Orthogonal()", "Sparse(0.7)", "Sparse('2:4')", "LowRank(2)", "Quantized(3)", "Integers(4, 4)"]
#: A set for each fast path, the optimizers that take it, and whether they are fused.
_PATHS = [(text, _OURS, False) for text in _WITH_AN_ORACLE] + [
    (text, _OURS, True) for text in _WITH_AN_ORACLE[:2]
]
_PATHS += [(text, [constrained_adam], False) for text in _PROJECTED]
_PATHS += [(text, [constrained_adam, gradual_adam], False) for text in _GRADUAL]
_SHAPES = [(12, 8), (12, 8), (520, 64)]  # two that are stacked, and one that goes alone
#: The error allowed in what three steps change. In float32 rounding can pick another vertex, and a GPU's
#: spectral oracle works in bfloat16.
_ALLOWED = {torch.float64: 1e-6, torch.float32: 0.25}
_CPU = torch.device("cpu")


def _balanced_lmo(constraint: Any, direction: Tensor) -> Tensor:
    return constraint.balanced_lmo_stack(direction[None])[0]


def _noise(shape: Any, seed: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), device="cpu")


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([each.cpu().double().flatten() for each in tensors])


def _held_to(actual: Tensor, expected: Tensor, size: Tensor, allowed: float) -> str:
    if not (error := float((actual - expected).norm() / size)) <= allowed:
        raise AssertionError(f"off by {error:.1e} of the change")
    return f"{error:.0e}"


class _Trial:
    """One optimizer on one set. Each public method is a column of the table."""

    def __init__(self, kind: Make, constraint: Constraint, fused: bool, device: torch.device) -> None:
        self.kind, self.constraint, self.device = kind, constraint, device
        self.make = partial(kind, constraint=constraint, fused=fused)
        self.exact = torch.float32 if device.type == "mps" else torch.float64
        noise = [_noise(shape, 99 + seed).double() for seed, shape in enumerate(_SHAPES)]
        self.start = [
            constraint.lmo(x) * 0.7 if constraint.supports("lmo") else constraint.project(x) for x in noise
        ]

    def _train(self, make: Make, place: Callable[[Tensor], Any], resume: bool = False) -> list[Tensor]:
        params: list[Any] = [torch.nn.Parameter(place(x.clone())) for x in self.start]
        optimizer = make(params)
        for step in range(3):
            for index, param in enumerate(params):
                param.grad = place(_noise(param.shape, 9 * step + index))
            optimizer.step()
            if resume and step == 0:
                torch.save(optimizer.state_dict(), file := io.BytesIO())
                optimizer = make(params)
                optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True))
        return [getattr(param, "full_tensor", param.detach)().detach().cpu() for param in params]

    def _to(self, *dtypes: torch.dtype) -> Callable[[Tensor], Tensor]:
        return lambda x: x.to(dtypes[0]).to(self.device, dtypes[-1])

    @cached_property
    def _reference(self) -> Tensor:
        plain = partial(self.kind, constraint=self.constraint, foreach=False)
        return _joined(self._train(plain, Tensor.double))

    @cached_property
    def _single(self) -> Tensor:
        return _joined(self._train(self.make, self._to(torch.float32)))

    def _error(self, ends: Tensor, dtype: torch.dtype) -> str:
        allowed = max(_ALLOWED[dtype], 1e-4 * isinstance(self.constraint, NuclearBall))  # Lanczos in float32
        return _held_to(ends, self._reference, (self._reference - _joined(self.start)).norm(), allowed)

    def _inside(self, dtype: torch.dtype) -> None:
        # Such a step ends at a vertex, where there is least room.
        if not all(map(self.constraint.contains, self._train(partial(self.make, lr=1e6), self._to(dtype)))):
            raise AssertionError("the weights left the set")

    def float64(self) -> str:
        if self.exact != torch.float64:
            return "-"
        return self._error(_joined(self._train(self.make, self._to(self.exact))), self.exact)

    def float32(self) -> str:
        return self._error(self._single, torch.float32)

    def bfloat16(self) -> str:
        self._inside(torch.bfloat16)
        # Rounded gradients have ties, which only the same device is sure to break alike.
        half, single = (
            _joined(self._train(self.make, self._to(torch.bfloat16, each)))
            for each in (torch.bfloat16, torch.float32)
        )
        size = (single - _joined(self.start)).norm() + 4 * torch.finfo(torch.bfloat16).eps * single.norm()
        return _held_to(half, single, size, _ALLOWED[torch.float32])

    def TF32(self) -> str:
        before = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("high")
        try:
            self._inside(torch.float32)
        finally:
            torch.set_float32_matmul_precision(before)
        return "ok"

    def resume(self) -> str:
        if not torch.equal(
            self._single, _joined(self._train(self.make, self._to(torch.float32), resume=True))
        ):
            raise AssertionError("the resumed run differs")
        return "ok"

    def replicas(self) -> str:
        make = partial(self.make, process_group=dist.group.WORLD)
        return self._error(_joined(self._train(make, self._to(self.exact))), self.exact)

    def shards(self) -> str:
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.tensor import Shard, distribute_tensor

        mesh = init_device_mesh(self.device.type, (dist.get_world_size(),))
        ends = self._train(self.make, lambda x: distribute_tensor(self._to(self.exact)(x), mesh, [Shard(0)]))
        return self._error(_joined(ends), self.exact)


def _table(device: torch.device, failures: list[str]) -> Iterator[str]:
    columns = ["float64", "float32", "bfloat16", "TF32", "resume"]
    if dist.is_available() and dist.is_initialized() and device.type != "mps":
        columns += ["replicas", "shards"]
    yield f"{f'{device}, every optimizer':44}" + "".join(f"{column:10}" for column in columns)
    for text, kinds, fused in _PATHS:
        name = text + ", fused" * fused + ", constrain" * (constrained_adam in kinds)
        trials, cells = [_Trial(kind, parse_constraint(text), fused, device) for kind in kinds], []
        for column in columns:
            found = []
            for trial in trials:
                try:
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", ".*lies outside")  # rounding the start can do that
                        warnings.filterwarnings("error", "fused=True takes the batched path")
                        found.append(getattr(trial, column)())
                except Exception as error:  # a bug report wants the other rows too
                    found.append("skipped" if "fused=True cannot be used" in str(error) else "FAILED")
                    if found[-1] == "FAILED":
                        failures.append(f"{device}, {name}, {trial.kind.__name__}, {column}: {error!r:.300}")
            cells.append(
                max(found, key=lambda cell: float(cell) if cell[0].isdigit() else 1 + (cell == "FAILED"))
            )
        yield f"{name:44}" + "".join(f"{cell:10}" for cell in cells)
    # A CPU turns to bfloat16 only for larger matrices than those above.
    ball, direction = SpectralBall(1, steps=5), _noise((256, 320), 0)
    try:
        errors = []
        for lmo in (ball.lmo, partial(_balanced_lmo, ball)):
            expected, answer = lmo(direction.double()), lmo(direction.to(device)).cpu()
            errors.append(_held_to(answer, expected, expected.norm(), _ALLOWED[torch.float32]))
        cell = max(errors, key=float)
    except AssertionError as error:
        cell = "FAILED"
        failures.append(f"{device}, {ball!r} on a large matrix: {error!r}")
    yield f"{'SpectralBall(1, steps=5), large':44}{'-':10}{cell}"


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
    if size > 1:
        if dist.get_rank():
            print(*(f"rank {dist.get_rank()}, {each}\n" for each in failures), sep="", end="", flush=True)
        count = torch.tensor(len(failures), device=devices[0] if devices[0].type == "cuda" else _CPU)
        dist.all_reduce(count)
        failures += ["and others, on other ranks"] * (int(count) > len(failures))
        dist.destroy_process_group()
    say("\n".join(["", *failures, "Some checks failed" if failures else "All checks passed"]))
    return int(bool(failures))
