"""Projections that come down to a search for a few Lagrange multipliers.

Given the last answer as `start`, a search begins at the multiplier that it suggests, and stays in its dtype.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._linalg import decompose, finite_matrices
from .numerics import divide, lp_norm, matrices, peak, rows, tuned_for_cpu, widest_dtype
from .stacked import rtol_of

_MOST_ROUNDS, _NEWTON_STEPS, _NEWTON_STEPS_FROM_AFAR = 300, 20, 1000
#: So few entries are sorted sooner than they are searched, on a CPU and on a GPU. A sort never waits.
_FEW, _FEW_ON_A_GPU = 2**10, 2**16


def settled(flags: Tensor) -> bool:
    """Tell whether a search is over. This is where it waits for the device."""
    return bool(flags.all())


def find_root(
    function: Callable[[Tensor], Any], guess: Tensor, floor: Any, ceiling: Any, tol: float = 0
) -> Any:
    """Take Newton's steps on each row, and bisect where one would leave the bracket.

    `function` returns a relative excess that falls, the rate at which it falls, and its answer there.
    The result is the answer at the root, or at the bound that is nearest to it.
    """
    at, tol = guess.clamp(min=floor).clamp(max=ceiling), tol or rtol_of(guess.dtype) / 16
    low, high = torch.full_like(at, -math.inf), torch.full_like(at, math.inf)
    for _ in range(_MOST_ROUNDS):
        excess, slope, answer = function(at)
        low, high = torch.where(excess > 0, at, low), torch.where(excess > 0, high, at)
        newton = (at + excess / slope.nan_to_num(0.0)).clamp_(min=floor).clamp_(max=ceiling)
        ahead = torch.where((low < newton) & (newton < high), newton, low / 2 + high / 2)
        going = (excess.abs() > tol) & (newton != at) & (low < ahead) & (ahead < high)
        if settled(~going):
            break
        at = torch.where(going, ahead, at)
    return answer


def _sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


def pressure(x: Tensor, start: Tensor | None, h: Tensor | None = None) -> Tensor | None:
    """Return ⟨start, h·(x − start)⟩. At rest on a ball, that is the radius times the multiplier."""
    if start is None:
        return None
    step = rows(x - start).mul_(rows(start))
    return _sum(step if h is None else step.mul_(rows(h))).nan_to_num_()


def _sorts(x: Tensor) -> bool:
    return x.numel() <= (_FEW if tuned_for_cpu(x.device) else _FEW_ON_A_GPU) or torch.compiler.is_compiling()


def _filled(x: Tensor, total: Any, cap: Any, w: Any = None, guess: Any = None, floor: Any = None) -> Tensor:
    """Return clamp(x − θ·w, 0, cap), for the θ ≥ floor that is nearest to giving each row that total."""
    y = torch.empty_like(x)

    def at(level: Tensor) -> Tensor:
        moved = torch.sub(x, level, out=y) if w is None else torch.addcmul(x, level, w, value=-1, out=y)
        return moved.clamp_(min=0) if cap is None else moved.clamp_(min=0).clamp_(max=cap)

    def excess(level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        used = _sum(at(level))
        free = y.sign_() if cap is None else y.sub_(cap / 2).abs_().lt_(cap / 2)
        return used / total - 1, _sum(free if w is None else free.mul_(w)) / total, level

    if _sorts(x):
        level = _level_by_sorting(x, total, cap, w)
        return at(level if floor is None else level.fmax(floor))
    ceiling = (x if w is None else torch.div(x, w, out=y)).amax(1, keepdim=True)
    if floor is None:
        floor = torch.sub(x, total, out=y).div_(1 if w is None else w).amin(1, keepdim=True)
    return at(find_root(excess, floor if guess is None else guess, floor, ceiling.fmax(floor)))


def _level_by_sorting(x: Tensor, total: Any, cap: Any, w: Tensor | None) -> Tensor:
    if cap is None and w is None:
        counts = torch.arange(1, 1 + x.shape[1], dtype=x.dtype, device=x.device)
        return x.sort(descending=True)[0].cumsum_(1).sub_(total).div_(counts).amax(1, keepdim=True)
    # The sum is piecewise linear in θ: its slope changes where an entry leaves 0 or reaches the cap.
    knots = x[:, None] if cap is None else torch.stack([x, x - cap], 1)
    knots, order = rows(knots if w is None else knots / w[:, None]).sort(dim=1, descending=True, stable=True)
    turns = torch.where(order < x.shape[1], 1, -1)
    slope = (turns if w is None else turns * w.gather(1, order % x.shape[1])).cumsum(1).to(x.dtype)
    sums = torch.nn.functional.pad((slope[:, :-1] * -knots.diff(dim=1)).cumsum(1), (1, 0))
    last = ((sums < total).sum(1, keepdim=True) - 1).clamp_(min=0)
    return knots.gather(1, last) - (total - sums.gather(1, last)) / slope.gather(1, last)


def precise(x: Tensor, warm: bool) -> Tensor:
    """Return the rows of x. A sort, or a search from afar, gets them in double precision."""
    return rows(x) if warm and not _sorts(x) else rows(x).to(widest_dtype(x.device))


def threshold(x: Tensor, total: Any, cap: Any, h: Any, pressed: Any, exactly: bool = False) -> Tensor:
    """Return clamp(x − θ/h, 0, cap), whose sums are at most `total`, or `exactly` that. x is spoilt."""
    flat, w = precise(x, pressed is not None), None if h is None else precise(h, pressed is not None) ** -1
    top = flat.amax(1, keepdim=True) * (h is None)
    offset = top - top.clamp(-total, total)  # measured from the top, huge entries keep their differences
    guess = None if pressed is None else pressed / total - offset
    y = _filled(flat.sub_(offset), total, cap, w, guess, None if exactly else -offset)
    return y.div_((_sum(y) / total).clamp_(min=1)).to(x.dtype).view(x.shape)


def soft_threshold(x: Tensor, total: float, cap: float | None, start: Any, h: Any) -> Tensor:
    """Project on ‖·‖₁ ≤ total, with ‖·‖∞ ≤ cap if that is given."""
    sizes = x.abs()
    if not _sorts(x) and settled(_sum(rows(sizes)) <= total):
        return torch.clamp(x, -(cap or math.inf), cap, out=sizes)
    return threshold(sizes, total, cap, h, pressure(x, start, h)).copysign_(x)


def into_ball(x: Tensor, radius: float, start: Tensor | None, prox: Callable[[Tensor], Any]) -> Tensor:
    """Project on a ball by its multiplier λ, which is the dual norm of what the projection takes away.

    `prox(sizes)` is a function of λ. It returns the share of each size that stays, the norm of what stays,
    and the rate at which the logarithm of that norm falls.
    """
    sizes = precise(x, start is not None).abs().div_(radius).nan_to_num_(0.0, 0.0)
    least = torch.finfo(sizes.dtype).eps ** 2
    floor, ceiling = (sizes.amax(1, keepdim=True) - 1).clamp_(min=least), _sum(sizes).add_(least)
    guess = floor if (pressed := pressure(x, start)) is None else (pressed / radius / radius).to(floor)
    at = prox(sizes)

    def excess(multiplier: Tensor) -> tuple[Tensor, Tensor, Any]:
        shares, norm, slope = at(multiplier)
        larger = norm.clamp(min=1)  # outside the ball, 1/norm is nearly linear in λ
        return (norm - 1) / larger, slope * norm / larger**2, (shares, larger, multiplier <= least)

    shares, norm, inside = find_root(excess, guess, floor, ceiling)
    return shares.clamp_(min=inside.to(norm)).div_(norm).mul_(rows(x)).to(x.dtype).view(x.shape)


def lp_prox(sizes: Tensor, p: float) -> Callable[[Tensor], Any]:
    """Solve y + λ·yᵖ⁻¹ = size in each entry, by Newton's method on s = log₂(y/size), where it is convex."""
    logs = sizes.clamp_(min=torch.finfo(sizes.dtype).tiny).log2_()
    s, stays, goes = torch.zeros_like(logs), torch.empty_like(logs), torch.empty_like(logs)

    def at(multiplier: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        for _ in range(_MOST_ROUNDS // 10):  # the shares 2ˢ and λ·yᵖ⁻¹/size are to add up to 1
            torch.add(multiplier.log2(), logs, alpha=p - 2, out=goes)
            s.clamp_(max=torch.div(goes, 1 - p, out=stays).clamp_(max=0))  # neither share is above 1
            both = torch.exp2(s, out=stays).add_(goes.add_(s, alpha=p - 1).exp2_())
            slope = torch.add(both, goes, alpha=p - 2, out=goes)
            s.addcdiv_(excess := both.sub_(1), slope, value=-1 / math.log(2))
            if settled(excess.abs_().amax(1) <= torch.finfo(s.dtype).eps ** 0.5):
                break
        total = _sum(powers := torch.add(logs, s, out=stays).mul_(p).exp2_())
        rates = torch.div(powers, slope, out=goes)
        lost = _sum(rates.addcmul_(rates, torch.exp2(s, out=stays), value=-1))
        return stays, total ** (1 / p), lost / total / multiplier

    return at


def k_support_prox(sizes: Tensor, k: int) -> Callable[[Tensor], Any]:
    """The share a/(a + λ) stays, where a = clamp(size/c − λ, 0, 1) adds up to k (McDonald et al., 2016).

    The norm that it gives, √Σ y²/a, is an upper bound however far the search for c has come.
    """
    free, a, mean = torch.empty_like(sizes), torch.empty_like(sizes), _sum(sizes) / k
    info = torch.finfo(sizes.dtype)
    saturates = torch.full_like(mean, k**-0.5)  # the size (1 + λ)·c, which changes little with λ

    def at(multiplier: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def excess(c: Tensor) -> tuple[Tensor, Tensor, Any]:
            torch.clamp(torch.div(sizes, c, out=free).sub_(multiplier), 0, 1, out=a)
            # `count` entries have an a between 0 and 1, and those add up to `shared`.
            used, count, shared = _sum(a), _sum(free.eq_(a)), _sum(free.mul_(a))
            falls = shared + multiplier * count
            return used / k - 1, falls / (c * k), (c, used, shared * divide(count, falls), shared)

        floor = (mean * info.eps**2 / (1 + multiplier)).clamp_(min=info.tiny)
        c, used, rate, shared = find_root(excess, saturates / (1 + multiplier), floor, mean.clamp(min=floor))
        saturates.copy_(c * (1 + multiplier))
        inverse = torch.add(a, multiplier, out=free).reciprocal_()
        shares = a.mul_(inverse)
        square = _sum(inverse.mul_(sizes).mul_(shares).mul_(sizes))
        slope = (square - shared * c * c) / (1 + multiplier) + rate * c * c
        return shares, (square * (used / k).clamp_(min=1)).sqrt_(), slope / square

    return at


def scaled_within_box(x: Tensor, radius: float, lower: Tensor, upper: Tensor) -> Tensor:
    """Return clamp(t·x, lower, upper) for the largest t ≤ 1 that leaves an ℓ2 norm of at most `radius`."""
    scaled, y = torch.empty_like(x), torch.empty_like(x)

    def room(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        torch.maximum(torch.mul(t, x, out=scaled), lower, out=y).clamp_(max=upper)
        norm, free = (lp_norm(each, 2)[:, None] / radius for each in (y, scaled.eq_(y).mul_(y)))
        return 1 - norm, free / norm * free / t, y

    return find_root(room, x.new_ones(len(x), 1), 0, 1)


def nearest_doubly_stochastic(x: Tensor, start: Tensor | None) -> Tensor:
    """It is max(z − a·1ᵀ − 1·bᵀ, 0). Take damped Newton steps on a and b, from those that suit `start`."""
    z = finite_matrices(x).to(widest_dtype(x.device) if start is None else x.dtype)
    if start is None:
        z = z - z.amax(2, keepdim=True)
        z -= z.amax(1, keepdim=True) - 1 / z.shape[1]
    else:
        support = (matrices(start) - 1e-3 / z.shape[1]).sign_().clamp_(min=0)
        a, b = _newton(support, _margins((z - matrices(start)).mul_(support)), 1e-3)
        z = (z - a).sub_(b.mT)
    tol = torch.finfo(z.dtype).eps ** (0.75 if start is None else 0.6)
    for _ in range(_NEWTON_STEPS_FROM_AFAR if start is None else _NEWTON_STEPS):
        excess = _margins(y := z.clamp(min=0)) - 1
        if settled(done := (error := peak(excess, keepdim=True)) <= tol):
            break
        a, b = _newton(y.sign_(), excess, error.clamp(1e-3, 1))
        z = _searched(z, a * ~done, b * ~done, excess)
    return z.clamp_(min=0)


def _margins(y: Tensor) -> Tensor:
    """Return the sums of the rows and then of the columns, as one column."""
    return torch.cat([y.sum(2), y.sum(1)], 1)[..., None]


def _newton(support: Tensor, sums: Tensor, damping: Any) -> tuple[Tensor, Tensor]:
    """Return the a and b for which a·1ᵀ + 1·bᵀ has these sums on the support, by one Schur complement."""
    (in_rows, in_columns), (of_rows, of_columns) = (_margins(support) + damping).chunk(2, 1), sums.chunk(2, 1)
    shares = support / in_rows
    system = in_columns[..., 0].diag_embed().baddbmm_(shares.mT, support, alpha=-1)
    root = decompose(torch.linalg.cholesky_ex, system)[0]
    b = torch.linalg.solve_triangular(root, of_columns - shares.mT @ of_rows, upper=False)
    b = torch.linalg.solve_triangular(root.mT, b, upper=True).nan_to_num_(0.0, 0.0, 0.0)
    return of_rows / in_rows - shares @ b, b


def _searched(z: Tensor, a: Tensor, b: Tensor, excess: Tensor) -> Tensor:
    """Move the multipliers along (a, b), until the dual has lost most of its slope."""
    step, both = a + b.mT, torch.cat([a, b], 1).mT
    first = both @ excess

    def slope(length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y = (moved := torch.addcmul(z, length, step, value=-1)).clamp(min=0)
        left = both @ (_margins(y) - 1) / first
        return left, y.sign_().mul_(step).square_().sum((1, 2), keepdim=True) / first, moved

    farthest = (1 + (peak(z, True) + 1) / peak(step, True)).nan_to_num_(posinf=1)
    return find_root(slope, torch.ones_like(first), 0, farthest, tol=0.3)
