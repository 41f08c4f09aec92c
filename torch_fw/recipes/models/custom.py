"""The user's own model. Only a caller names its code: a config or a run folder never does."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from torch import nn

from ..config.schema import nearest
from ..storage import digest

#: A function of the number of classes, or its place as FILE.py:FUNCTION or MODULE:FUNCTION.
Factory = str | Callable[[int], nn.Module]


def require_factory(name: str, factory: Factory | None) -> None:
    """Refuse a function without `model.name=custom`, and the reverse."""
    if name == "custom" and factory is None:
        raise ValueError("model.name=custom needs --model FILE.py:FUNCTION or MODULE:FUNCTION")
    if name != "custom" and factory is not None:
        raise ValueError(f"--model is for model.name=custom, got model.name={name}")


def custom_model(factory: Factory | None, classes: int) -> nn.Module:
    require_factory("custom", factory)
    function = find_function(factory) if isinstance(factory, str) else factory
    assert function is not None
    with _users_code(factory):
        model = function(classes)
    if not isinstance(model, nn.Module):
        raise ValueError(f"--model {factory} must return a torch.nn.Module, got a {type(model).__name__}")
    return model


def find_function(place: str) -> Callable[[int], nn.Module]:
    source, _, name = place.rpartition(":")  # a Windows path has a colon of its own
    if not source or not name.isidentifier():
        raise ValueError(f"--model is written FILE.py:FUNCTION or MODULE:FUNCTION, got {place!r}")
    file = Path(source).expanduser().absolute() if source.endswith(".py") else None
    if file and not file.is_file():
        raise ValueError(f"--model: the file {source} does not exist")
    # As under `python FILE` and `python -m MODULE`, its neighbours can be imported.
    if (folder := str(file.parent if file else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    with _users_code(place):
        module = _import_file(file) if file else importlib.import_module(source)
    if not callable(function := getattr(module, name, None)):
        known = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise ValueError(
            f"{source} has no function {name!r}" + (f": {nearest(name, known)}" if known else "")
        )
    return function


def _import_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"torch_fw_model_{digest(file)}", file)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)  # dataclasses look it up there
    spec.loader.exec_module(module)
    return module


@contextmanager
def _users_code(factory: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = last.filename == __file__ or last.filename.startswith("<")
        where = "" if ours else f" at {last.filename}, line {last.lineno}"
        raise ValueError(f"--model {factory} raised {type(error).__name__}{where}: {error}") from error
