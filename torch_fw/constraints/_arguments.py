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


def check_fields(owner: Any) -> None:
    for field in dataclasses.fields(owner):
        for check in getattr(field.type, "__metadata__", ()):
            try:
                vars(owner)[field.name] = check(getattr(owner, field.name))
            except Unfit as unfit:
                wanted, got = unfit.args
                name = f"{type(owner).__name__}: {field.name}"
                raise ValueError(f"{name} must be {wanted}, got {got!r}") from None


def number(allowed: Callable[[float], bool], wanted: str) -> Check:
    def check(value: Any) -> float:
        if isinstance(value, Tensor) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real) or not allowed(float(value)):
            raise Unfit(wanted, value)
        return float(value)

    return check


def integer(least: float = -math.inf, most: float = math.inf) -> Check:
    def check(value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise Unfit("an integer" if least == -math.inf else f"an integer of at least {least}", value)
        if int(value) > most:
            raise Unfit(f"at most {most}", value)
        return int(value)

    return check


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
    if isinstance(k, Integral) and not isinstance(k, bool) and int(k) >= 1:
        return int(k)
    return number(lambda share: 0 < share < 1, "a positive integer (a count) or a float below 1 (a share)")(k)


_finite = number(math.isfinite, "finite")
Accuracy = Annotated[float, number(lambda tol: 0 <= tol < 1, "in [0, 1)")]
Count = Annotated[int, integer(least=1)]
CountOrShare = Annotated[float, _count_or_share]
Dim = Annotated[int, integer()]
Exponent = Annotated[float, number(lambda p: p >= 1, "at least 1")]
Finite = Annotated[float, _finite]
Positive = Annotated[float, number(lambda value: 0 < value < math.inf, "a positive finite number")]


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


def fits(value: float | Tensor, shape: tuple[int, ...]) -> bool:
    """Tell whether `value` broadcasts to `shape`."""
    if not isinstance(value, Tensor):
        return True
    pairs = zip(reversed(value.shape), reversed(shape), strict=False)
    return value.ndim <= len(shape) and all(own in (1, wanted) for own, wanted in pairs)
