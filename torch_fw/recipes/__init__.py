"""Ready training runs. Everything here needs the `recipes` extra."""

from .trained.loading import load_model

__all__ = ["load_model"]
