"""Who has called us: the user's line for a warning, and the wrappers and frameworks on the way there."""

import sys
import traceback
import warnings
from collections.abc import Hashable
from typing import Any

_WRAPPERS = {
    *("torch_fw", "torch", "contextlib", "functools", "accelerate", "transformers", "timm", "hydra"),
    *("lightning", "lightning_fabric", "lightning_utilities", "pytorch_lightning", "jsonargparse"),
}


def _frames() -> list[tuple[str, Any]]:
    """Return each frame with the name of its module, from outside this file on."""
    stack = traceback.walk_stack(sys._getframe(2))
    return [(str(frame.f_globals.get("__name__")), frame) for frame, _ in stack]


def warn(message: str, warned: set[Any] | None = None, cause: Hashable = None) -> None:
    """Warn at the user's own line. With `warned`, do so once for each cause."""
    if warned is None or cause not in warned:
        outside = (at for at, (name, _) in enumerate(_frames(), 2) if name.split(".")[0] not in _WRAPPERS)
        warnings.warn(message, stacklevel=next(outside, 2))
    if warned is not None:
        warned.add(cause)


def stepping_objects() -> list[Any]:
    """Return the objects whose `step` has led here. A wrapper leaves no other trace on its optimizer."""
    frames = (frame for _, frame in _frames() if frame.f_code.co_name in ("step", "second_step"))
    return [frame.f_locals.get("self") for frame in frames]


def called_by(prefix: str) -> bool:
    """Tell whether a function has led here whose module and name begin so."""
    return any(f"{module}.{frame.f_code.co_name}".startswith(prefix) for module, frame in _frames())
