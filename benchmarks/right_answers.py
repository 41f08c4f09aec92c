"""How near the optimum each way of constraining an optimizer ends, on least squares with noisy gradients.

python benchmarks/right_answers.py

Each cell is the final loss as a multiple of the least, which CVXPY finds.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torch_fw as fw

SHAPE = (6, 6)
SETS = {
    fw.NonNegative(): lambda cp, x: [x >= 0],
    fw.Box(0, 100): lambda cp, x: [x >= 0, x <= 100],
    fw.Simplex(6): lambda cp, x: [x >= 0, cp.sum(x) == 6],
    fw.L1Ball(12): lambda cp, x: [cp.sum(cp.abs(x)) <= 12],
    fw.L2Ball(3): lambda cp, x: [cp.norm(x, "fro") <= 3],
    fw.SpectralBall(1.5): lambda cp, x: [cp.sigma_max(x) <= 1.5],
    fw.PositiveSemidefinite(): lambda cp, x: [x == x.T, x >> 0],
    fw.Increasing(): lambda cp, x: [cp.diff(x, axis=1) >= 0],
    fw.NonNegative() & fw.L2Ball(2): lambda cp, x: [x >= 0, cp.norm(x, "fro") <= 2],
    fw.LpBall(5, 1.5): lambda cp, x: [cp.pnorm(cp.vec(x, order="C"), 1.5) <= 5],
    fw.Birkhoff(): lambda cp, x: [x >= 0, cp.sum(x, 0) == 1, cp.sum(x, 1) == 1],
}
OPTIMIZERS = {
    "Adam": lambda params: torch.optim.Adam(params, 0.05),
    "AdamW": lambda params: torch.optim.AdamW(params, 0.05),
    "SGD": lambda params: torch.optim.SGD(params, 0.005, 0.9),
    "RMSprop": lambda params: torch.optim.RMSprop(params, 0.05),
    "Muon": lambda params: torch.optim.Muon(params, 0.1, weight_decay=0),
}
OURS = {"AdamFW": (fw.AdamFW, 0.05), "DCFW": (fw.DCFW, 0.05), "StochasticFW": (fw.StochasticFW, 0.05)}


class Problem(NamedTuple):
    """The mean of ½(⟨a, x⟩ − b)² over 256 examples, whose features differ tenfold in scale."""

    a: torch.Tensor
    b: torch.Tensor
    shape: tuple

    @staticmethod
    def of(shape, seed=0):
        generator, size = torch.Generator().manual_seed(seed), math.prod(shape)
        a, truth, noise = (torch.randn(each, generator=generator) for each in [(256, size), size, 256])
        a *= torch.logspace(-0.5, 0.5, size)[torch.randperm(size, generator=generator)]
        return Problem(a, a @ truth + 0.3 * noise, tuple(shape))

    def loss(self, x):
        return float((self.a @ x.detach().flatten().float() - self.b).square().mean() / 2)

    def least(self, define):
        import cvxpy as cp

        x = cp.Variable(self.shape)
        errors = self.a.double().numpy() @ cp.vec(x, order="C") - self.b.double().numpy()
        return cp.Problem(cp.Minimize(cp.sum_squares(errors) / 512), define(cp, x)).solve(solver="CLARABEL")

    def start(self, constraint):
        x = torch.full(self.shape, 0.01)
        return torch.nn.ParameterDict({"x": constraint.repair(x)})

    def train(self, x, optimizer, steps, after=lambda: None):
        """Take batches of 32, with a rate that falls to zero, and return the final loss."""
        rate = optimizer.param_groups[0]["lr"]
        for step, batch in enumerate(
            torch.from_numpy(np.random.default_rng(0).integers(256, size=(steps, 32)))
        ):
            a = self.a[batch]
            x.grad = ((a @ x.detach().flatten() - self.b[batch]) @ a).view(self.shape) / 32
            optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
            optimizer.step()
            after()
        return self.loss(x)

    def constrained(self, constraint, name, steps):
        optimizer = OPTIMIZERS[name]((model := self.start(constraint)).parameters())
        fw.constrain(optimizer, model, {"x": constraint})
        return self.train(model.x, optimizer, steps), model.x.detach()

    def by_hand(self, constraint, steps):
        x = self.start(constraint).x
        return self.train(x, OPTIMIZERS["Adam"]([x]), steps, lambda: x.data.copy_(constraint.project(x)))

    def with_ours(self, constraint, name, steps):
        (kind, lr), x = OURS[name], self.start(constraint).x
        return self.train(x, kind([x], lr, constraint=constraint), steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    steps, problem = parser.parse_args().steps, Problem.of(SHAPE)
    warnings.simplefilter("ignore")
    print("| Set | Adam, then `project` |", *(f"{name} |" for name in [*OPTIMIZERS, *OURS]))
    print("|---" * (2 + len(OPTIMIZERS) + len(OURS)) + "|")
    for constraint, define in SETS.items():
        losses = [problem.by_hand(constraint, steps)]
        losses += [problem.constrained(constraint, name, steps)[0] for name in OPTIMIZERS]
        for name in OURS:
            try:
                losses.append(problem.with_ours(constraint, name, steps))
            except ValueError:  # it does not take this set
                losses.append(None)
        least = problem.least(define)
        print(
            f"| `{constraint}` |",
            *("|" if each is None else f"{each / least:.3f} |" for each in losses),
            flush=True,
        )


if __name__ == "__main__":
    main()
