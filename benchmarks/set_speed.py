"""How near the optimum each optimizer ends in each set, and what its step costs there.

python benchmarks/set_speed.py [--only nuclear spectral] [--shapes 32x32 1024x1024] [--steps 200]

The problem is ½‖x − t‖² with noisy gradients and a falling rate. Each cell has the time of a step in the
row's unit, and the share of the way to the optimum that is left. Times are the process's own, on one thread,
and the unit is timed in turns with the steps. A matrix's unit is its SVD, and a vector's is AdamW's step.
"""

import argparse
import math
import statistics
import time
from typing import NamedTuple

import torch

import torch_fw as fw

if __package__:
    from .payoffs import by_hand
else:
    from payoffs import by_hand


class Problem(NamedTuple):
    set: fw.Constraint
    target: torch.Tensor
    matrix: bool = False


def noise(shape):
    return torch.randn(shape) * 0.03


def vectors(make, share=0.5):
    """The target has heavy tails, and `share` of its own size is the radius."""

    def problem(shape):
        target = noise(shape) * torch.randn(shape).mul(0.5).exp()
        return Problem(make.scaled(share * make.usage(target)), target)

    return problem


def nuclear(rank):
    """The answer has about this rank, or this share of the full one."""

    def problem(shape):
        count = min(rank, min(shape) // 4) if rank > 1 else round(rank * min(shape))
        target = noise(shape) + (rank > 1) * noise((shape[0], count)) @ torch.randn(count, shape[1]) / 3
        sigma = torch.linalg.svdvals(target)
        return Problem(fw.NuclearBall(float((sigma[:count] - sigma[count]).sum())), target, matrix=True)

    return problem


def matrices(make, share=0.7):
    return lambda shape: vectors(make, share)(shape)._replace(matrix=True)


def square(make, scale):
    return lambda shape: Problem(make, scale * torch.randn(min(shape), min(shape)) / min(shape), matrix=True)


def box_and_ball(shape):
    target = vectors(fw.L2Ball(1))(shape).target
    return Problem(fw.LinfBall(0.03) & fw.L2Ball(0.4 * float(target.norm())), target)


def k_sparse(shape):
    return Problem(fw.KSparsePolytope(0.03, 0.1), vectors(fw.L2Ball(1))(shape).target)


PROBLEMS = {
    "nuclear, rank 20": nuclear(20),
    "nuclear, a third of full rank": nuclear(1 / 3),
    "nuclear, nearly full rank": nuclear(0.9),
    "spectral": matrices(fw.SpectralBall(1)),
    "Birkhoff": square(fw.Birkhoff(), 5),
    "k-sparse": k_sparse,
    "k-support": vectors(fw.KSupportBall(1, 0.1), 0.2),
    "box and ℓ2 ball": box_and_ball,
    "ℓ1.5": vectors(fw.LpBall(1, 1.5)),
    "ℓ4": vectors(fw.LpBall(1, 4)),
    "ℓ1": vectors(fw.L1Ball(1), 0.2),
    "ℓ2": vectors(fw.L2Ball(1)),
    "max-norm rows": vectors(fw.PerSlice(fw.L2Ball(1))),
}
#: The other sets with a projection, which `--only` can name.
OTHERS = {
    "simplex": lambda shape: Problem(fw.Simplex(0.005 * math.prod(shape)), noise(shape)),
    "group k-support": vectors(fw.GroupKSupportBall(1, 0.1), 0.2),
    "Schatten": matrices(fw.SchattenBall(1, 3)),
    "rank-k support": matrices(fw.SpectralKSupportBall(1, 4), 0.05),
    "spectrahedron": square(fw.Spectrahedron(1), 10),
    "semidefinite": square(fw.PositiveSemidefinite(), 10),
}


def constrained(x, constraint, lr):
    optimizer = torch.optim.AdamW([x], lr, weight_decay=0)
    fw.constrain(optimizer, x, constraint)
    return optimizer


#: An adaptive rate is a length, so it goes by how far the farthest weight has to move.
OPTIMIZERS = {
    "DCFW": lambda x, each, far: fw.DCFW([x], constraint=each),
    "AdamFW": lambda x, each, far: fw.AdamFW([x], 0.05 * far, constraint=each),
    "AdagradFW": lambda x, each, far: fw.AdagradFW([x], 0.25 * far, constraint=each),
    "constrain": lambda x, each, far: constrained(x, each, 0.05 * far),
}


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def train(problem, best, name, steps, timed=None):
    """Return the share of the way that is left, and the mean time of a step in the second half.

    `timed` is called with the weights every tenth step of that half.
    """
    generator, shape = torch.Generator().manual_seed(1), problem.target.shape
    start = problem.set.project(torch.zeros(shape))
    optimizer = OPTIMIZERS[name](
        x := torch.nn.Parameter(start.clone()), problem.set, (best - start).abs().max().item()
    )
    rate, times = optimizer.param_groups[0]["lr"], []
    deviation = 0.3 * (best - start).square().mean().sqrt() * (0.5 + torch.rand(shape, generator=generator))
    for step in range(steps):
        x.grad = torch.randn(shape, generator=generator).mul_(deviation).add_(x.detach()).sub_(problem.target)
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        times.append(seconds(optimizer.step))
        if timed and step >= steps // 2 and step % 20 == 0:
            timed(x.detach() - 0.1 * x.grad)
    assert problem.set.contains(x)
    first, last, least = (
        (each.double() - problem.target).square().sum() for each in (start, x.detach(), best)
    )
    return float((last - least) / (first - least)), statistics.mean(times[steps // 2 :])


def row(problem, names, steps):
    free = torch.nn.Parameter(problem.target.clone())
    free.grad, adamw, best = problem.target, torch.optim.AdamW([free]), problem.set.project(problem.target)
    cells, units, hands = [], [], []

    def timed(z):
        unit = (lambda: torch.linalg.svd(z, full_matrices=False)) if problem.matrix else adamw.step
        units.append(min(seconds(unit) for _ in range(1 if problem.matrix else 3)))
        hands.append((seconds(lambda: by_hand.project(z, problem.set)) + seconds(adamw.step)) / units[-1])

    for name in names:
        left, step = train(problem, best, name, steps, timed)
        cells.append(f"{step / statistics.median(units[-5:]):.2g} ({left:.2%})")
    return [f"{1000 * statistics.median(units):.3g}", f"{statistics.median(hands):.2g}", *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="*", help="the beginnings of the rows' names")
    parser.add_argument("--shapes", nargs="*", default=["32x32", "1024x1024"])
    parser.add_argument("--optimizers", nargs="*", default=list(OPTIMIZERS), choices=list(OPTIMIZERS))
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.empty(7_000_000)  # as in any real run, or glibc would fault in each temporary afresh, AdamW's too
    chosen = (
        [name for name in PROBLEMS | OTHERS if name.startswith(tuple(args.only))] if args.only else PROBLEMS
    )
    print(
        "| Set | Shape | Unit, ms | AdamW and a projection by hand |",
        *(f"{each} |" for each in args.optimizers),
    )
    print("|---" * (4 + len(args.optimizers)) + "|")
    for shape in args.shapes:
        for name in chosen:
            torch.manual_seed(0)
            problem = (PROBLEMS | OTHERS)[name](tuple(map(int, shape.split("x"))))
            print(
                f"| {name} | {shape} | {' | '.join(row(problem, args.optimizers, args.steps))} |", flush=True
            )


if __name__ == "__main__":
    main()
