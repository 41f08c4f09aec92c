"""Data sets, and batches from them."""

from .loading import load_data
from .splits import Data, Split, crop_and_flip, hold_out
from .text import Passages

__all__ = ["Data", "Passages", "Split", "crop_and_flip", "hold_out", "load_data"]
