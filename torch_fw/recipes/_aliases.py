"""Keeps the import paths of version 0.1, in which the modules lay side by side."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_FOLDERS = {
    "config": ("schema",),
    "data": ("class_folders",),
    "models": ("transfer",),
    "training": ("compare", "display", "loop", "optimizers", "plots", "ranks", "run_folder", "train"),
    "launching": ("launch", "sweep"),
}
_MOVED = {
    f"{__package__}.{name}": f"{__package__}.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names
}


class _Aliases(MetaPathFinder, Loader):
    """Answers an old path with the module itself, and only when asked: `launch` needs another extra."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Aliases())
