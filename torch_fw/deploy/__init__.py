"""What a trained model is turned into: pruned, factorised or certified."""

from ._factorize import factorize
from ._prune import PruneSummary, prune

__all__ = ["PruneSummary", "factorize", "prune"]
