"""The arguments of sets. A field's annotation holds a function that checks it, and gives what is stored."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Annotated, Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

Check = Callable[[Any], Any]
_copies = WeakTensorKeyDictionary()


class Unfit(Exception):
    """Holds what an argument must be, and the value that it has instead."""


def checked(check: Check, value: Any, name: str) -> Any:
    try:
        return check(value)
    except Unfit as unfit:
        raise ValueError(f"{name} must be {unfit.args[0]}, got {unfit.args[1]!r}") from None


def check_fields(owner: Any) -> None:
    for field in dataclasses.fields(owner):
        name = f"{type(owner).__name__}: {field.name}"
        for check in getattr(field.type, "__metadata__", ()):
            vars(owner)[field.name] = checked(check, getattr(owner, field.name), name)


def such_that(allowed: Callable[[Any], Any], wanted: str) -> Check:
    def check(value: Any) -> Any:
        if not allowed(value):
            raise Unfit(wanted, value)
        return value

    return check


def is_a(kind: type, value: Any) -> bool:
    """Tell whether a value is such a number. Python counts a truth value as one."""
    return isinstance(value, kind) and not isinstance(value, bool)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value


def number(allowed: Callable[[float], bool], wanted: str) -> Check:
    check = such_that(lambda value: is_a(Real, value) and allowed(float(value)), wanted)
    return lambda value: float(check(_scalar(value)))


def integer(least: float = -math.inf, most: float = math.inf) -> Check:
    wanted = "an integer" if least == -math.inf else f"an integer of at least {least}"
    check = such_that(lambda value: is_a(Integral, value) and value >= least, wanted)
    small = such_that(lambda value: value <= most, f"at most {most}")
    return lambda value: int(small(check(_scalar(value))))


def several(check: Check) -> Check:
    def check_each(values: Any) -> tuple[Any, ...]:
        if not (isinstance(values, Iterable) and (checked := tuple(map(check, values)))):
            raise Unfit("a list that is not empty", values)
        return checked

    return check_each


def one_or_several(check: Check) -> Check:
    return lambda value: (check if isinstance(value, (Real, str)) else several(check))(value)


def optional(check: Check) -> Check:
    return lambda value: None if value is None else check(value)


def array(value: Any, infinite: bool = False) -> Tensor:
    """Return a private floating-point tensor, finite unless `infinite` allows it."""
    try:
        if isinstance(value, (list, tuple)) and value and isinstance(value[0], Tensor):
            value = torch.stack(list(value))
        keep = isinstance(value, Tensor) and value.is_floating_point()
        tensor = torch.as_tensor(value, dtype=None if keep else torch.float64).detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise Unfit("an array", value) from None
    if len(bad := tensor[tensor.isnan() if infinite else ~tensor.isfinite()]):
        raise Unfit("a number" if infinite else "finite", bad[0].item())
    return tensor


def number_or_array(value: Any, infinite: bool = False) -> float | Tensor:
    if getattr(value, "ndim", 0) or isinstance(value, (list, tuple)):
        return array(value, infinite)
    return number(lambda x: not math.isnan(x), "a number")(value) if infinite else _finite(value)


def _count_or_share(k: Any) -> float:
    if is_a(Integral, k) and k >= 1:
        return int(k)
    return number(lambda share: 0 < share < 1, "a positive integer (a count) or a float below 1 (a share)")(k)


positive = number(lambda value: 0 < value < math.inf, "a positive finite number")
_finite = number(math.isfinite, "finite")
Accuracy = Annotated[float, number(lambda tol: 0 <= tol < 1, "in [0, 1)")]
Count = Annotated[int, integer(least=1)]
CountOrShare = Annotated[float, _count_or_share]
Dim = Annotated[int, integer()]
Exponent = Annotated[float, number(lambda p: p >= 1, "at least 1")]
Finite = Annotated[float, _finite]
Positive = Annotated[float, positive]


def resolve_k(k: float, size: int) -> int:
    """Turn a count or a share into a count between 1 and `size`."""
    return min(size, k if isinstance(k, int) else max(1, round(k * size)))


def cast_like(value: float | Tensor, x: Tensor) -> Any:
    """Bring a set's own tensor to the device and dtype of `x`; numbers pass."""
    if not isinstance(value, Tensor):
        return value
    dtype = x.dtype if value.is_floating_point() else value.dtype
    if value.device == x.device or type(x) is not Tensor:
        return value.to(x.device, dtype)
    copies = _copies.setdefault(value, {})  # a copy to a GPU waits for it, so it is made once
    if (x.device, dtype) not in copies:
        copies[x.device, dtype] = value.to(x.device, dtype)
    return copies[x.device, dtype]
