"""Where compiled kernels, decoded images and frozen features are kept."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """Return `$TORCH_FW_CACHE`, or else `torch_fw` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_fw"
    return Path(os.environ.get("TORCH_FW_CACHE") or default)
