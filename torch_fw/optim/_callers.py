"""The questions that only the call stack can answer."""

import traceback
from typing import Any


def stepping_objects() -> list[Any]:
    """Return the objects whose `step` has led here. A wrapper leaves no other trace on its optimizer."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return [frame.f_locals.get("self") for frame in frames if frame.f_code.co_name in ("step", "second_step")]


def called_by(prefix: str) -> bool:
    """Tell whether a function has led here whose module and name begin so."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(
        f"{each.f_globals.get('__name__')}.{each.f_code.co_name}".startswith(prefix) for each in frames
    )
