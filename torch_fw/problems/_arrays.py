"""Users' arrays of any kind, as NumPy's."""

from typing import Any

import numpy as np
from torch import Tensor


def as_array(value: Any) -> np.ndarray:
    """Return a dense array for a list, an array, a tensor or one of SciPy's sparse matrices."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
        value = value.double() if value.is_floating_point() else value
        return value.numpy()
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)
