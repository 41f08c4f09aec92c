import io
import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_fw as fw

KINDS = [fw.StochasticFW, fw.DCFW, fw.AdamFW, fw.AdagradFW]
EVERY_KIND = [*KINDS, fw.SpectralFW]  # given a set, it takes its part in the same tests
every_optimizer = pytest.mark.parametrize("kind", EVERY_KIND)
with_a_reference = pytest.mark.parametrize("kind", KINDS)
plain_and_fused = pytest.mark.parametrize("fused", [False, True], ids=["plain", "fused"])


def parameter(*shape, scale=0.1, dtype=torch.float32):
    return torch.nn.Parameter((scale * torch.randn(shape)).to(dtype))


def parameters_of(optimizer):
    return list(itertools.chain(*(group["params"] for group in optimizer.param_groups)))


def gradient(param, step):
    """Return a gradient that depends on the step and the shape alone."""
    generator = torch.Generator().manual_seed(1000 * step + param.numel())
    return torch.randn(param.shape, generator=generator, device="cpu").to(param)


def run(optimizer, steps, start=0):
    for step in range(start, start + steps):
        for param in parameters_of(optimizer):
            param.grad = gradient(param, step)
        optimizer.step()
    return [param.detach().clone() for param in parameters_of(optimizer)]


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def reference(kind, x, gradients, constraint, lr, **options):
    """The update rules written down plainly, for one float64 tensor. Returns x, the gap and the moves."""
    beta, beta2 = options.get("betas", (options.get("momentum", 0 if kind is fw.AdagradFW else 0.9), 0.999))
    average, squares, epsilon = torch.zeros_like(x), torch.zeros_like(x), None
    for t, g in enumerate(gradients, 1):
        average = beta * average + (1 - beta) * g
        m, h = average / (1 - beta**t), 1
        first = (m * (x - constraint.lmo(m))).sum()
        if kind is fw.StochasticFW:
            s, rescale = constraint.lmo(m), options.get("rescale", "gradient")
            eta = lr * m.norm() / (s - x).norm() if rescale == "gradient" else lr
            eta = lr / constraint.diameter(x.shape) if rescale == "diameter" else eta
            x, moves = x + min(1, eta) * (s - x), 1
            continue
        if kind is fw.AdamFW:
            squares = beta2 * squares + (1 - beta2) * g**2
            h = (squares / (1 - beta2**t)).sqrt() + options.get("eps", 1e-8)
        elif kind is fw.AdagradFW:
            squares = squares + g**2
            h = squares.sqrt() + options.get("eps", 1e-10)
        if epsilon is None or first < epsilon:
            epsilon = 0.8 * first
        inner_tol = options.get("inner_tol", 0.1)
        threshold = epsilon / 2 if inner_tol == "adaptive" else inner_tol * first
        y, moves = x, 0
        for _ in range(options.get("max_inner_steps", 4)):
            r = m + h * (y - x) / lr
            s = constraint.lmo(r)
            gap = (r * (y - s)).sum()
            if gap <= threshold:
                break
            y, moves = y + min(1, lr * gap / (h * (s - y) ** 2).sum()) * (s - y), moves + 1
        x = y
    return x, float(first), moves


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.reads, self.allocated, self.names = 0, 0, [], set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names.add(func.name())
        self.calls += not func.is_view
        self.reads += bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags))
        if not func.is_view and not func._schema.is_mutable:
            self.allocated += [each for each in tree_leaves(result) if isinstance(each, torch.Tensor)]
        return result
