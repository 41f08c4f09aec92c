"""Quicker ways to the result of `update`: kernels for boxes, and batches of tensors for every set.

`paths.py` decides which way each parameter takes. `constrain` runs on the batches too.
"""

from .kernel import require_kernel
from .paths import Paths, settle_default, with_path

__all__ = ["Paths", "require_kernel", "settle_default", "with_path"]
