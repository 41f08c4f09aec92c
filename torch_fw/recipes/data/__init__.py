"""Data sets, and batches from them."""

from .loading import Data, Split, crop_and_flip, hold_out, load_data

__all__ = ["Data", "Split", "crop_and_flip", "hold_out", "load_data"]
