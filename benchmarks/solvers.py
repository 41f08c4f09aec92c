"""`fw.minimize` against copt, to the same gap, in one run; also memory and the corrective step.

OMP_NUM_THREADS=1 python benchmarks/solvers.py [--cap SECONDS]

Both libraries get the same NumPy function for the value and the gradient. copt is given its best of the
variants that it has for the set. A run that is stopped at the cap gives a ratio marked ">".
"""

import argparse
import contextlib
import io
import resource
import time
from unittest import mock

import copt
import numpy as np
import torch
from scipy.special import expit

import torch_fw as fw
from torch_fw.solvers._corrective import FullyCorrective

RNG = np.random.default_rng(0)
SHARE = {"lasso": 1e-6, "logistic": 1e-5, "completion": 1e-2}  # of the first gap


def regression(rows, columns, rng):
    a, truth = rng.standard_normal((rows, columns)), np.zeros(columns)
    truth[: columns // 100 + 4] = rng.choice([-1, 1], columns // 100 + 4)
    return a, a @ truth + rng.standard_normal(rows), 0.8 * np.abs(truth).sum()


def lasso(rows, columns, rng):
    a, b, radius = regression(rows, columns, rng)

    def both(x):
        residual = a @ x - b
        return residual @ residual / 2, residual @ a

    return both, (columns,), radius, lambda: fw.LeastSquares(a, b)


def logistic(rows, columns, rng):
    a, b, radius = regression(rows, columns, rng)
    a *= np.sign(b)[:, None]

    def both(x):
        margins = a @ x
        return np.logaddexp(0, -margins).sum(), -expit(-margins) @ a

    return both, (columns,), radius / 4, None


def completion(rows, columns, rng):
    truth = rng.standard_normal((rows, 5)) @ rng.standard_normal((5, columns))
    seen = (rng.random(truth.shape) < 0.2).astype(float)

    def both(x):
        residual = seen * (x.reshape(truth.shape) - truth)
        return np.vdot(residual, residual) / 2, residual.reshape(x.shape)

    mask, target = torch.from_numpy(seen), seen * truth
    structured = fw.Quadratic(mask.mul, -target, np.vdot(target, target) / 2)
    return both, truth.shape, 0.8 * np.linalg.norm(truth, "nuc"), lambda: structured


def time_copt(both, shape, radius, tol, cap):
    """Return the least time of copt's variants, and whether that one reached the gap."""
    size, times = int(np.prod(shape)), []
    if len(shape) == 2:
        variants = [{"x0": np.zeros(size), "lmo": copt.constraint.TraceBall(radius, shape).lmo}]
    else:
        ball, corner = copt.constraint.L1Ball(radius), np.eye(1, size)[0] * radius
        pairwise = {"x0": corner, "x0_rep": (1.0, 0), "lmo": ball.lmo_pairwise, "variant": "pairwise"}
        variants = [pairwise, {"x0": np.zeros(size), "lmo": ball.lmo}]
    for variant in variants:
        start, limit = time.perf_counter(), min([cap, *times])

        def go_on(state, start=start, limit=limit):
            # The pairwise variant's own certificate is larger than the gap, and would hold it back.
            x, gradient = state["x"], state["grad"]
            done = len(shape) == 1 and gradient @ x + radius * np.abs(gradient).max() <= tol
            return not done and time.perf_counter() - start < limit

        with contextlib.redirect_stdout(io.StringIO()):
            copt.minimize_frank_wolfe(both, jac=True, tol=tol, max_iter=10**7, callback=go_on, **variant)
        times.append(time.perf_counter() - start)
    return min(times), min(times) < cap


def compare(problem, size, cap):
    both, shape, radius, structured = problem(*size, RNG)
    ball, x0 = (fw.NuclearBall if len(shape) == 2 else fw.L1Ball)(radius), np.zeros(shape)
    tol = SHARE[problem.__name__] * fw.minimize(both, x0, ball, jac=True, max_iter=0).gap
    theirs, reached = time_copt(both, shape, radius, tol, cap)
    cells = [problem.__name__, "×".join(map(str, size)), f"{'' if reached else '> '}{theirs:.3f}"]
    for build, jac in ((lambda: both, True), (structured, None)):
        if build is not None:
            start = time.perf_counter()
            result = fw.minimize(build(), x0, ball, jac=jac, tol=tol, max_iter=10**7, time_limit=cap)
            ours = time.perf_counter() - start
            cells.append(
                f"{ours:.3f} ({'' if reached else '> '}{theirs / ours:.1f}×)"
                if result.success
                else result.status
            )
    print("|", " | ".join(cells), "|", flush=True)


def corrections(problem, size):
    """Time the fully corrective method, and the same with pairwise steps in place of Newton's."""
    both, shape, radius, _ = problem(*size, np.random.default_rng(0))
    ball, x0 = (fw.NuclearBall if len(shape) == 2 else fw.L1Ball)(radius), np.zeros(shape)
    options = {"jac": True, "method": "fully_corrective", "tol": 1e-6, "max_iter": 30}
    pairwise = {
        "_newton_step": lambda self: False,
        "_measure": lambda self, atom: 0 * self.combination.weights,
    }
    cells = []
    for context in (mock.patch.multiple(FullyCorrective, **pairwise), contextlib.nullcontext()):
        with context:
            start = time.process_time()
            result = fw.minimize(both, x0, ball, **options)
            cells.append(((time.process_time() - start) / result.nit, result.njev / result.nit))
    shown = [f"{1e3 * seconds:.1f} ms, {gradients:.0f} gradients" for seconds, gradients in cells]
    print("|", problem.__name__, "|", " | ".join(shown), f"| {cells[0][0] / cells[1][0]:.1f}× |", flush=True)


def memory():
    peaks, target = {}, torch.randn(50, 50, dtype=torch.float64)

    def note(state):
        if state.nit % 20_000 == 0:
            peaks[state.nit] = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

    # On a round set no atom repeats, which is the worst case for an active set.
    options = {"method": "away", "step": "diminishing", "tol": 0, "max_iter": 100_000, "callback": note}
    fw.minimize(lambda x: (target @ x - 1).square().sum(), 0 * target[0], fw.L2Ball(1e3), **options)
    print(f"Peak memory in MB by iteration, with 48 bytes of history for each: {peaks}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=30)
    parser.add_argument("--memory", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    if arguments.memory:
        memory()  # first, while the peak is still its own
    print("| A corrective iteration | by pairwise steps | by Newton's | Ratio |")
    for problem, size in ((lasso, (50, 1000)), (logistic, (50, 1000)), (completion, (20, 25))):
        corrections(problem, size)
    print("\n| Problem | Size | copt, s | same function, s | as a Quadratic, s |")
    for problem in (lasso, logistic):
        for size in ((50, 100), (2000, 5000)):
            compare(problem, size, arguments.cap)
    for size in ((40, 50), (1000, 1000)):
        compare(completion, size, arguments.cap)
