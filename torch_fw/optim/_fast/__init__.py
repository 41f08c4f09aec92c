"""Whatever only makes a step quicker. Without it the results are the same, up to rounding."""

from .._step.inner_loop import Subproblem
from . import joint_ball
from .box import box_iterate
from .gpu import step_on_gpu
from .kernel import require_kernel, step_in_place, step_loaded
from .plane import PlaneLoop
from .sparse import SparseIterate

__all__ = ["joint_ball", "quickened", "require_kernel", "step_in_place", "step_loaded", "step_on_gpu"]


def quickened(problem: Subproblem) -> Subproblem:
    """Give a subproblem the quickest inner loop that its set's vertices allow."""
    bucket = problem.bucket
    form = bucket.constraint and bucket.constraint.vertex_form
    if form == "box":
        problem.iterate = box_iterate
    elif form == "sparse" and bucket.ranks is None:
        problem.iterate = SparseIterate
    elif form == "sphere" and bucket.settings.method == "frank_wolfe" and problem.h[0] is None:
        problem.loop = PlaneLoop
    return problem
