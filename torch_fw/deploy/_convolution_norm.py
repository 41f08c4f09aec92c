"""An upper bound on the ℓ2 norm of a convolution as an operator, with its padding, on inputs of one size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

_SLACK = 1.5
# Limits on the shorter side of a dense matrix: one that is cheap, and one that is a last resort.
_CHEAP, _COSTLY = 400, 6000


@dataclass(frozen=True)
class Axis:
    """One spatial dimension. `sources` has the input position at each padded position, or −1 for a zero."""

    sources: Tensor
    outputs: int
    taps: int
    stride: int
    dilation: int

    @property
    def reads(self) -> Tensor:
        """The input position that each output reads through each tap."""
        starts, offsets = torch.arange(self.outputs) * self.stride, torch.arange(self.taps) * self.dilation
        return self.sources[starts[:, None] + offsets]


def matrix_norm(matrices: Tensor) -> float:
    """Return the largest singular value in a batch of float64 or complex128 matrices."""
    scale = float(matrices.abs().max()) if matrices.numel() else 0.0
    if scale == 0:
        return 0.0
    wide = (matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.mT) / scale
    return scale * math.sqrt(torch.linalg.eigvalsh(wide @ wide.mH).max())


def convolution_norm(kernel: Tensor, axes: Sequence[Axis]) -> float:
    """Bound the norm of a kernel of shape (groups, outputs, inputs, *taps), in float64 on the CPU.

    A small operator gets its exact norm. Otherwise the Fourier bound serves if power iteration shows it to
    be within `_SLACK` of the truth, and else the bound from windows, which always is.
    """
    trimmed = []
    for dim, axis in enumerate(axes, 3):  # outer taps that only ever meet zeros would loosen the bounds
        used = (axis.reads >= 0).any(0).nonzero()[:, 0].tolist()
        if not used:
            return 0.0
        kernel = kernel.narrow(dim, used[0], used[-1] - used[0] + 1)
        trimmed.append(replace(axis, sources=axis.sources[used[0] * axis.dilation :], taps=kernel.shape[dim]))
    reads = [axis.reads for axis in trimmed]
    if _fits(kernel, reads, _CHEAP):
        return _dense_norm(kernel, reads)
    bound = _fourier_bound(kernel, trimmed)
    if _norm_exceeds(kernel, reads, bound / _SLACK):
        return bound
    pieces, overlaps = zip(*(_windows(each, _SLACK ** (2 / len(reads))) for each in reads), strict=True)
    if not all(_fits(kernel, corner, _COSTLY) for corner in product(*pieces)):
        return bound
    largest = max(_dense_norm(kernel, corner) for corner in product(*pieces))
    return min(bound, largest * math.sqrt(math.prod(overlaps)))


def _selection(reads: Tensor) -> Tensor:
    """Return the 0/1 tensor (taps, outputs, inputs) of an axis, over the inputs that are read."""
    return (reads.T[..., None] == reads[reads >= 0].unique()).double()


def _fits(kernel: Tensor, reads: Sequence[Tensor], side: int) -> bool:
    rows = kernel.shape[1] * math.prod(map(len, reads))
    columns = kernel.shape[2] * math.prod(len(each[each >= 0].unique()) for each in reads)
    entries = rows * columns * (len(kernel) if side == _CHEAP else 1)
    return min(rows, columns) <= side and entries <= 4 * side**2


def _dense_norm(kernel: Tensor, reads: Sequence[Tensor]) -> float:
    """Return the exact norm of the operator that computes these outputs."""
    norms = []
    for matrix in kernel:
        for selection in map(_selection, reads):
            matrix = torch.einsum("oit...,tpq->opiq...", matrix, selection).flatten(2, 3).flatten(0, 1)
        norms.append(matrix_norm(matrix))
    return max(norms)


def _fourier_bound(kernel: Tensor, axes: Sequence[Axis]) -> float:
    """Embed the operator in a convolution on a torus, whose norm is the largest over its frequencies.

    This follows Sedghi, Gupta and Long (2019). Each phase of a strided input is a channel of its own.
    """
    transforms, copies = [], 1
    for axis in axes:
        period, most = _torus(axis)
        offsets = torch.arange(axis.taps) * axis.dilation
        phases = offsets % axis.stride
        angles = torch.arange(period)[:, None] * (offsets // axis.stride).double() * (2 * math.pi / period)
        transforms.append(torch.exp(1j * angles)[..., None] * (phases[:, None] == phases.unique()))
        copies *= most
    transforms[0] = transforms[0][: len(transforms[0]) // 2 + 1]  # the kernel is real
    largest = 0.0
    at_once = max(2**21 // kernel.numel(), 1)
    for *leading, last in product(*transforms[:-1], transforms[-1].split(at_once)):
        response = kernel.to(torch.complex128)
        for transform in leading:
            response = torch.einsum("goit...,tp->goip...", response, transform).flatten(2, 3)
        largest = max(largest, matrix_norm(torch.einsum("goit,ftp->fgoip", response, last).flatten(3)))
    return largest * math.sqrt(copies)


def _torus(axis: Axis) -> tuple[int, int]:
    """Return the outputs of a short torus that holds the axis, and the most copies of an input on it."""
    if axis.taps == 1:  # every frequency has the same response
        return 1, int(axis.reads[axis.reads >= 0].bincount().max())
    padded = axis.sources[: (axis.outputs - 1) * axis.stride + (axis.taps - 1) * axis.dilation + 1]
    period = axis.outputs
    while not padded[period * axis.stride :].equal(padded[: max(len(padded) - period * axis.stride, 0)]):
        period += 1
    ring = padded[: period * axis.stride]
    return period, int(ring[ring >= 0].bincount().max())


def _norm_exceeds(kernel: Tensor, reads: Sequence[Tensor], level: float) -> bool:
    """Tell whether a few power iterations find a vector that the operator stretches by this much."""
    generator = torch.Generator().manual_seed(0)
    sizes = [int(each.max()) + 1 for each in reads]
    x = torch.randn(len(kernel), kernel.shape[2], *sizes, generator=generator, dtype=kernel.dtype)
    for _ in range(20):
        x = (x / x.norm()).detach().requires_grad_()
        with torch.enable_grad():
            patches = torch.nn.functional.pad(x, [0, 1] * len(reads))  # −1 now reads a zero
            for done, each in enumerate(reads):
                patches = patches.movedim(2 + done, -1)[..., each.T].movedim(-2, 2 + done)
            stretch = (kernel.flatten(2) @ patches.reshape(len(kernel), kernel[0, 0].numel(), -1)).norm()
        if stretch >= level:
            return True
        (x,) = torch.autograd.grad(stretch, x)
    return False


def _windows(reads: Tensor, allowed: float) -> tuple[list[Tensor], float]:
    """Return pieces of an axis that between them hold a copy of every window of outputs, and the overlap.

    Slide a window of L outputs around the axis. Each output is in L windows, and each input is read by at
    most overlap·L, so ‖A‖² ≤ overlap·max ‖A_window‖². No piece has a larger norm than A itself.
    """
    count, touches = len(reads), _selection(reads).amax(0)
    # Outputs in one unbroken run in the middle are shifts of one another, by the same step in every tap.
    steps = reads.diff(dim=0)
    step = steps[len(steps) // 2, 0] if len(steps) else 0
    regular = (steps == step).all(1) & (reads[1:] >= 0).all(1) & (reads[:-1] >= 0).all(1)
    breaks = (~regular).nonzero()[:, 0].tolist()
    head = max((each + 1 for each in breaks if each < count // 2), default=0)
    tail = max((count - 1 - each for each in breaks if each >= count // 2), default=0)
    covered = touches
    for length in range(1, (count - head - tail + 1) // 2):
        overlap = float(covered.sum(0).max()) / length
        if overlap <= allowed:
            ends = [reads[: head + length], reads[count - tail - length :]]
            share_inputs = torch.isin(ends[0][ends[0] >= 0], ends[1]).any()
            return [torch.cat(ends)] if share_inputs else ends, overlap
        covered = torch.maximum(covered, touches.roll(length, 0))
    return [reads], 1.0
