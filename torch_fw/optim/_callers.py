"""The two questions that only the call stack can answer."""

import traceback
from typing import Any


def stepping_objects() -> list[Any]:
    """Return the objects whose `step` has led here. A wrapper leaves no other trace on its optimizer."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return [frame.f_locals.get("self") for frame in frames if frame.f_code.co_name in ("step", "second_step")]


def accelerate_prepares() -> bool:
    """Accelerate moves the state dict to its device while weights are still whole, or on the meta device."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    callers = ((frame.f_globals.get("__name__"), frame.f_code.co_name) for frame in frames)
    return ("accelerate.optimizer", "__init__") in callers
