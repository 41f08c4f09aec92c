"""No result depends on the flags that lower the precision of matrix products."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fw as fw
from tests.optim.helpers import assert_identical, every_optimizer, parameter, run

aten, backends = torch.ops.aten, torch.backends
SETS = [
    "SpectralBall(1)",
    "SpectralBall(1, steps=5)",
    "NuclearBall(9)",
    "Blocks(SpectralBall(1, tol=0.05), 2)",
]
READERS = [
    torch.get_float32_matmul_precision,
    lambda: backends.cuda.matmul.allow_tf32,
    lambda: backends.cuda.matmul.fp32_precision,
    lambda: backends.mkldnn.matmul.fp32_precision,
]
WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
}
if hasattr(backends, "fp32_precision"):
    WAYS["cuda"] = lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32")
    WAYS["inherited"] = lambda: setattr(backends, "fp32_precision", "tf32")


def flags():
    found = []
    for reader in READERS:
        try:
            found.append(reader())
        except (RuntimeError, AttributeError):  # the flags contradict each other, or this torch lacks one
            found.append(None)
    return found


class Tf32(TorchDispatchMode):
    """Rounds the factors of products as a GPU does, whenever any flag allows it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        products = (aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.baddbmm_)
        if func.overloadpacket in products and {"high", "medium", "tf32", "bf16", True} & set(flags()):
            args = (
                *args[:-2],
                *(
                    (x.contiguous().view(torch.int32) & -(2**13)).view(x.dtype)
                    if x.dtype == torch.float32
                    else x
                    for x in args[-2:]
                ),
            )
        return func(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def _default_flags():
    yield
    torch.set_float32_matmul_precision("highest")
    if hasattr(backends, "fp32_precision"):
        backends.fp32_precision = "none"
        backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = "none"


def results(kind, text):
    torch.manual_seed(0)
    x, constraint = parameter(12, 9, scale=0.05), fw.parse_constraint(text)
    ends = run(kind([x], lr=10, constraint=constraint), 2)
    assert constraint.contains(x)
    return [*ends, constraint.lmo(x), constraint.project(9 * x), torch.tensor(constraint.usage(x))]


@every_optimizer
@pytest.mark.parametrize("text", SETS)
@pytest.mark.parametrize("way", WAYS)
def test_results_are_the_same_and_the_flags_stay(kind, text, way):
    with Tf32():  # under any mode, PyTorch finds singular values by another routine
        expected, a = results(kind, text), torch.randn(9, 9)
    exact = a @ a
    WAYS[way]()
    before = flags()
    with Tf32():
        assert not torch.equal(a @ a, exact)
        with torch.autocast("cpu", torch.bfloat16):
            assert_identical(results(kind, text), expected)
    assert flags() == before


def test_the_flags_come_back_after_an_error():
    class Broken(fw.Constraint):
        def lmo(self, direction):
            raise ArithmeticError

    WAYS["high"]()
    before = flags()
    with pytest.raises(ArithmeticError):
        run(fw.DCFW([parameter(2)], constraint=Broken()), 1)
    assert flags() == before
