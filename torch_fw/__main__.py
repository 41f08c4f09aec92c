"""`python -m torch_fw`, which is what `torchrun -m` starts."""

import sys

from .cli import main

sys.exit(main())
