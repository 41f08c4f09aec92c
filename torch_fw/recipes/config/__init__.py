"""A run's keys, and how they are read from a recipe and the command line."""

from .loading import flatten, load_config, recipe_path, to_yaml
from .schema import Config

__all__ = ["Config", "flatten", "load_config", "recipe_path", "to_yaml"]
