"""Callbacks for other libraries' trainers. Each module imports its own library."""

import math
from numbers import Integral, Real


def steps_of(within: float, total: float) -> int:
    """Return `within` as a step of a run of `total` steps, which may be infinite."""
    if isinstance(within, Integral) and not isinstance(within, bool) and within >= 0:
        return int(min(within, total))
    if isinstance(within, Real) and not isinstance(within, bool) and 0 <= within <= 1 and total < math.inf:
        return round(within * total)
    raise ValueError(f"within must be a number of steps, or a share of a run that ends, got {within!r}")
