"""Ready training runs. Everything here needs the `recipes` extra."""

from . import _aliases
from .trained.loading import load_model

__all__ = ["load_model"]

_aliases.install()
