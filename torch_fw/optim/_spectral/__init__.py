"""All that only `SpectralFW` needs."""

from .optimizer import SpectralFW

__all__ = ["SpectralFW"]
