"""Constrained training for PyTorch with Frank-Wolfe methods."""

from . import constraints, deploy, optim, problems, solvers
from .constraints import *  # noqa: F403
from .deploy import *  # noqa: F403
from .optim import *  # noqa: F403
from .problems import *  # noqa: F403
from .solvers import *  # noqa: F403

__version__ = "0.4.0"

__all__ = ["__version__"]
__all__ += constraints.__all__
__all__ += optim.__all__
__all__ += deploy.__all__
__all__ += solvers.__all__
__all__ += problems.__all__
