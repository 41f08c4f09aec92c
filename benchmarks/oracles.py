"""Each oracle against its set's projection, and the iterative oracles against a full SVD.

python benchmarks/oracles.py [--device cuda] [--sizes 4 5 6 7] [--only L1Ball Simplex]
"""

import argparse
import math
from functools import partial
from unittest import mock

import numpy as np
import torch
from timing import least_times

import torch_fw as fw
from torch_fw.constraints import numerics


def catalogue(n):
    """Yield (name, set) for n×n tensors. Oracles that would take minutes are left out at the larger sizes."""
    sets = [fw.LinfBall(1), fw.Box(0, 1), fw.L1Ball(1), fw.L2Ball(1), fw.LpBall(1, 3), fw.Simplex()]
    sets += [fw.KSparsePolytope(1, 100), fw.KSparsePolytope(1, 0.05), fw.KSupportBall(1, 0.05)]
    sets += [
        fw.GroupKSupportBall(1, 0.05),
        fw.PerSlice(fw.L2Ball(1)),
        fw.PerSlice(fw.Simplex()),
        fw.NuclearBall(1),
    ]
    sets += [
        fw.SpectralKSupportBall(1, 4),
        fw.SpectralBall(1),
        fw.SpectralBall(1, tol=0.01),
        fw.SchattenBall(1, 3),
    ]
    sets += [fw.Spectrahedron(), fw.Birkhoff(), fw.Permutahedron()]
    yield from ((repr(each).replace("radius=1.0, ", "").replace("radius=1.0", ""), each) for each in sets)
    if n <= 1000:
        yield "ConvexHull of 16 atoms", fw.ConvexHull(torch.randn(16, n, n))
    if n <= 316:
        ladder = [(edge // 2, edge // 2 + 1 + edge % 2) for edge in range(n * n)]
        yield "FlowPolytope of a ladder", fw.FlowPolytope(ladder, 0, n * n // 2)
        yield (
            "Polytope of 4 rows",
            fw.Polytope(np.random.default_rng(0).random((4, n * n)), np.ones(4), bounds=(0, 1)),
        )
    if n <= 100:
        yield "BasePolytope of √|S|", fw.BasePolytope(lambda subset: subset.sum().sqrt())


def against_projection(sizes, device, only):
    table = {}
    for power in sizes:
        n = round(math.sqrt(10**power))
        x = torch.randn(n, n, device=device)
        for name, each in catalogue(n):
            if only and not any(word in name for word in only):
                continue
            works = {
                member: partial(getattr(each, member), x)
                for member in ("lmo", "project")
                if member == "lmo" or each.supports(member)
            }
            least = least_times(works, device, rounds=3 if power < 6 else 1, repeats=2 if power < 7 else 1)
            ratio = f" ({least['project'] / least['lmo']:.1f}×)" if "project" in least else ""
            table.setdefault(name, []).append(f"{least['lmo'] * 1e3:.3g}{ratio}")
    print("Milliseconds for the oracle, and (projection's time / oracle's time)")
    print("| Set |", " | ".join(f"1e{power}" for power in sizes), "|")
    for name, cells in table.items():
        print(f"| {name} |", " | ".join(cells + [""] * (len(sizes) - len(cells))), "|")


def against_sorting(sizes, device):
    """The ℓ1 ball's projection, when few entries stay and when most do, against the same by a sort."""
    print(
        "\nA sorting projection's time / ours\n| Radius |", " | ".join(f"1e{power}" for power in sizes), "|"
    )
    for label, share in (("1", 0), ("half the norm", 0.5)):
        cells = []
        for power in sizes:
            x = torch.randn(10**power, device=device)
            ball = fw.L1Ball(share * float(x.abs().sum()) or 1)

            def sorting(ball=ball, x=x):
                with mock.patch.object(numerics, "_FEW", math.inf):
                    ball.project(x)

            works = {"sorting": sorting, "ours": partial(ball.project, x)}
            least = least_times(works, device, rounds=3 if power < 7 else 1, repeats=2 if power < 7 else 1)
            cells.append(f"{least['sorting'] / least['ours']:.1f}")
        print(f"| {label} |", " | ".join(cells), "|")


def against_svd(shape, device):
    x = torch.randn(shape, device=device)
    sigma = torch.linalg.svdvals(x.double())
    optima = {fw.NuclearBall(1): sigma[0], fw.SpectralKSupportBall(1, 4): sigma[:4].norm()}
    optima |= {fw.SpectralBall(1, tol): sigma.sum() for tol in (0.01, 0.05, 0.2)}
    works = {each: partial(each.lmo, x) for each in optima}
    least = least_times({"svd": partial(torch.linalg.svd, x, False), **works}, device, rounds=2, repeats=1)
    print(f"\nOn a Gaussian matrix of shape {shape} a full SVD takes {least['svd']:.2f} s")
    for each, optimum in optima.items():
        error = 1 + (x.double() * each.lmo(x)).sum() / optimum
        print(f"{each}: {least['svd'] / least[each]:.1f} times as fast, {error:.3%} off")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--sizes", nargs="*", type=int, default=[4, 5, 6, 7], help="powers of ten")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the sets to time, with no SVD after them")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    against_projection(arguments.sizes, arguments.device, arguments.only)
    against_sorting(arguments.sizes, arguments.device)
    for shape in () if arguments.only else ((2048, 2048), (512, 4096)):
        against_svd(shape, arguments.device)
