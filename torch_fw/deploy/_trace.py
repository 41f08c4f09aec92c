"""Records every operation between a model's input and its output, as PyTorch's kernels see them.

The model gets a tensor whose values it cannot read. So whatever its hooks, subclasses and own code do either
shows up here or fails, and no branch can depend on the input.
"""

import inspect
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

_PEEKS = {"__array__", "__dlpack__", "data_ptr", "numpy", "storage", "tolist", "untyped_storage"}
# Circular padding would reach the kernels as a string of copies, and a pooled norm as powers with no bound.
_KEPT_WHOLE = (nn.functional.pad, nn.functional.lp_pool1d, nn.functional.lp_pool2d, nn.functional.lp_pool3d)


@dataclass(eq=False)
class Memory:
    """A storage that depends on the input. `_joint.write` fills in what is known of it, step by step."""

    bound: float = 0.0  # on its Lipschitz constant
    writes: int = 0
    half: Any = None  # for a maximum or a minimum, what it is taken over and which it is
    origin: Any = None  # for a negation or a mean, what it is that of
    pieces: Any = None  # for one that was written in parts, what they came from
    unwritten: Tensor | None = None  # for one that started empty


@dataclass(frozen=True)
class Value:
    """A view of such a storage. `sample` has its shape and strides."""

    sample: Tensor
    memory: Memory


@dataclass(frozen=True)
class Step:
    """One operation, with its arguments by name. Those that do not depend on the input are copies."""

    name: str
    call: Callable[..., Any]
    arguments: dict[str, Any]
    outputs: list[Value]
    layer: str


@dataclass
class Trace:
    """The steps in order. Views make no step."""

    input: Value
    steps: list[Step] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)


class _Opaque(Tensor):
    """A tensor with a shape and no data."""

    value: Value

    @staticmethod
    def __new__(cls: Any, value: Value) -> Any:
        like = value.sample
        tensor = Tensor._make_wrapper_subclass(  # type: ignore[attr-defined]
            cls, like.shape, like.stride(), like.storage_offset(), dtype=like.dtype, device=like.device
        )
        tensor.value = value
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, func: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise ValueError(f"cannot bound {func}: it runs outside the call that is being followed")


class _Recorder(TorchDispatchMode):
    def __init__(self, model: nn.Module, trace: Trace, known: Callable[[str], bool]) -> None:
        super().__init__()
        self.trace, self.known = trace, known
        self.names = {id(module): name for name, module in model.named_modules()}
        self.state = {_address(each) for each in (*model.parameters(), *model.buffers()) if each.numel()}
        self.model = model
        self.refusal: ValueError | None = None

    def layer(self) -> str:
        """Name the innermost module that is running."""
        frame = inspect.currentframe()
        while frame and id(frame.f_locals.get("self")) not in self.names:
            frame = frame.f_back
        module = frame.f_locals["self"] if frame else self.model
        name = self.names[id(module)]
        return f"{f'layer {name!r}' if name else 'the model'} ({type(module).__name__})"

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or ValueError(f"cannot bound {self.layer()}: {reason}")
        raise self.refusal

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        schema, kwargs = func._schema.arguments, kwargs or {}
        given = dict(zip((each.name for each in schema), args, strict=False)) | kwargs
        given |= {each.name: each.default_value for each in schema if each.name not in given}
        written = tree_leaves(
            [given.get(each.name) for each in schema if each.alias_info and each.alias_info.is_write]
        )
        written = [each for each in written if each is not None]
        name = func.overloadpacket.__name__.strip("_") if func.namespace == "aten" else str(func)
        traced = any(isinstance(each, _Opaque) for each in tree_leaves(given))
        if torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name:
            self.refuse(f"{name} is random; if that is for training only, call model.eval()")
        if given.get("dropout_p"):
            self.refuse("its dropout is random; call model.eval()")
        if "batch_norm" in name and given.get("training"):
            self.refuse("it normalises by the statistics of its input; batch norm needs model.eval()")
        if any(not isinstance(each, _Opaque) and _address(each) in self.state for each in written):
            self.refuse("it changes its own state; if that is for training only, call model.eval()")
        if not traced:
            return func(*args, **kwargs)
        if name in ("local_scalar_dense", "equal", "is_nonzero"):
            self.refuse("it reads the values of a tensor that depends on the input")
        if (
            not (func.is_view or name == "unsafe_view" or self.known(name))
            or torch.Tag.inplace_view in func.tags
        ):
            self.refuse(f"no bound is known for {name}")
        if not all(isinstance(each, _Opaque) for each in written):
            self.refuse(f"{name} writes into a tensor that does not come from the input")
        if any(each.is_out for each in schema):
            self.refuse(f"{name} is given an `out` tensor")
        positional = [each.name for each in schema[: len(args)]]

        def call(**named: Any) -> Any:
            return func(*(named[key] for key in positional), **{key: named[key] for key in kwargs})

        return self.record(name, call, given, written)

    def record(self, name: str, call: Callable[..., Any], given: dict[str, Any], written: list[Any]) -> Any:
        values = [each.value for each in tree_leaves(given) if isinstance(each, _Opaque)]
        result = call(**tree_map_only(_Opaque, lambda each: each.value.sample, given))
        outputs = [each.value for each in written]

        def wrap(sample: Tensor) -> Tensor:
            for value in values:
                if _address(sample) == _address(value.sample):
                    if sample.dtype != value.sample.dtype:
                        self.refuse(f"it reads {value.sample.dtype} as {sample.dtype}")
                    return _Opaque(Value(sample, value.memory))
            outputs.append(Value(sample, Memory()))
            return _Opaque(outputs[-1])

        result = written[0] if written else tree_map_only(Tensor, wrap, result)
        if outputs:
            kept = tree_map_only(
                Tensor, lambda x: x.value if isinstance(x, _Opaque) else x.detach().clone(), given
            )
            self.trace.steps.append(Step(name, call, kept, outputs, self.layer()))
        return result


class _Guard(TorchFunctionMode):
    """Sees the calls that reach no kernel."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        traced = any(isinstance(each, _Opaque) for each in tree_leaves((args, kwargs)))
        if name == "__set__" and func.__self__.__name__ == "data":
            self.recorder.refuse("it assigns to a tensor's `data`")
        if traced and name in _PEEKS:
            self.recorder.refuse(f"it reaches into a tensor's memory with {name}")
        if traced and func in _KEPT_WHOLE:
            given = inspect.signature(func).bind(*args, **kwargs)
            given.apply_defaults()
            return self.recorder.record(name, func, given.arguments, [])
        return func(*args, **kwargs)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


def trace(model: nn.Module, sample: Tensor, known: Callable[[str], bool]) -> Trace:
    """Run the model once. Refuse, by its layer's name, an operation on the input that is not `known`."""
    result = Trace(Value(sample, Memory()))
    recorder, python_state = _Recorder(model, result, known), random.getstate()
    try:
        with torch.no_grad(), _Guard(recorder), recorder:
            output = model(_Opaque(result.input))
    except Exception as error:  # a model's own checks raise anything
        shape = tuple(sample.shape[1:])
        raise recorder.refusal or ValueError(
            f"the model fails on one example of shape {shape}: {error}"
        ) from error
    if recorder.refusal:  # the model has caught it
        raise recorder.refusal
    if random.getstate() != python_state:
        recorder.refuse("it draws from Python's random numbers")
    leaves: Sequence[Any] = [each for each in tree_leaves(output) if each is not None]
    if not leaves or not all(isinstance(each, Tensor) for each in leaves):
        recorder.refuse(f"it must return tensors, got {type(output).__name__}")
    result.outputs = [each.value for each in leaves if isinstance(each, _Opaque)]
    if not result.outputs:
        recorder.refuse("no path from its input to its output could be followed")
    return result
