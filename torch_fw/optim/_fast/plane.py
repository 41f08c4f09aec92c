"""The inner loop of `DCFW` on the ℓ2 ball. Every iterate lies in the span of x and m, so it runs there."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...constraints.numerics import divide, tuned_for_cpu, widest_dtype
from .._step.idle import keep_where_nonzero
from .inner_loop import InnerLoop, Iterate, Subproblem

_CACHED = 2**16  # entries of a piece that stays in a CPU's cache


def _gram(m: Tensor, x: Tensor) -> Tensor:
    """Return ⟨m,m⟩, ⟨m,x⟩, ⟨x,m⟩, ⟨x,x⟩ for each row, in double precision, as their differences count."""
    # Pieces bound the memory of the wide copies. On a CPU they stay in cache; a GPU wants few of them.
    count, cached = m.shape[0], tuned_for_cpu(m.device)
    length = max(1, min(m.shape[1], (_CACHED if cached else 3 * 2**22) // count))
    room, found = m.new_empty((count, 2, length), dtype=widest_dtype(m.device)), []
    for start in range(0, max(1, m.shape[1]), length):
        span, pair = slice(start, start + length), room[..., : m.shape[1] - start]
        torch._foreach_copy_(pair.unbind(1), [m[:, span], x[:, span]])
        # A GPU's matrix product is slow on so few rows.
        found.append(pair @ pair.mT if cached else (pair[:, :, None] * pair[:, None]).sum(3))
    return (torch.stack(found).sum(0) if found[1:] else found[0]).view(count, 4)


class PlaneLoop(InnerLoop):
    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem)
        gram = torch.cat([_gram(each.r, each.y) for each in self.iterates])
        mm, xm, _, xx = self.bucket.total(list(gram.unbind(1)))
        # In an orthonormal basis whose first vector is along x: x = (length, 0), m = (along, across).
        self.length = xx.sqrt()
        self.along = divide(xm, self.length)
        self.across = (mm - self.along.square()).clamp_(min=0).sqrt_()
        x, m = torch.stack([self.length, torch.zeros_like(xx)], 1), torch.stack([self.along, self.across], 1)
        self.plane = Iterate(problem, self.bucket.stacks[0], x, m, None)

    def totals(self) -> Sequence[Tensor]:
        r = self.plane.r
        unit = (r / torch.hypot(r[:, :1], r[:, 1:])).nan_to_num_()
        self.plane.aim_at(unit.mul_(-self.bucket.constraint.radius))
        return self.plane.sums()

    def advance(self, step: Tensor, last: bool) -> None:
        self.plane.move(step[:, None], last)

    def finish(self) -> None:
        first, second = self.plane.y.unbind(1)
        of_m = divide(second, self.across)
        of_x = divide(first - self.length - of_m * self.along, self.length)
        # An entry without a gradient is only scaled, and the scale is kept within ±1 so that it never grows.
        of_all = of_x.clamp(-2, 0)
        shares = torch.stack([of_all, of_x - of_all, of_m], 1).to(self.problem.x[0].dtype)
        for each, share in zip(self.iterates, self.bucket.by_stack(shares), strict=True):
            length = _CACHED if tuned_for_cpu(each.y.device) else max(1, each.y.shape[1])
            factors, room = share.split(1, 1), torch.empty_like(each.y[:, :length])
            for y, m in zip(each.y.split(length, 1), each.r.split(length, 1), strict=True):
                moved = keep_where_nonzero(y, m, out=room[:, : y.shape[1]])
                y.addcmul_(y, factors[0]).addcmul_(moved, factors[1]).addcmul_(m, factors[2])
