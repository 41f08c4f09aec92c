"""Ready training runs. Everything here needs the `recipes` extra."""

from . import _aliases

_aliases.install()
