"""Run an inversion from start to end."""

from collections.abc import Callable, Iterable
from contextlib import closing

from ..ensemble.methods.base import Method
from ..ensemble.updates.base import UpdateRule
from ..posterior import Posterior
from ..problem.problem import InverseProblem
from ..results.result import Iteration, Result
from ..solving.progress import Progress
from ..storage.files import PathLike
from .lockstep import in_lockstep
from .run import Run


def invert(
    problem: InverseProblem,
    method: Method | Posterior | None = None,
    update: UpdateRule | None = None,
    ensemble_size: int = 100,
    seed: int = 0,
    *,
    callbacks: Iterable[Callable[[Iteration], object]] = (),
    checkpoint: PathLike | None = None,
    keep_ensembles: bool = False,
    max_failed_fraction: float = 0.5,
    progress: Progress = False,
) -> Result:
    """Estimate the parameters of `problem`.

    Args:
        problem: The model, prior, observations and noise.
        method: Where predictions come from. The default is `Direct()`, or `Posterior()` if the
            problem has a field, a low fidelity, a `Differentiable` model, or noise with no fixed covariance.
        update: How the ensemble moves and when it stops. The default is `RegularizingEKI()`.
            `Posterior` takes none, and no `ensemble_size` either.
        ensemble_size: The number of members.
        seed: Decides every random draw. Torch's global generator is not used.
        callbacks: Each is called with every entry of the history, in order, as it is made. A resumed run
            passes the stored entries first.
        checkpoint: A file to save the run in after every iteration. If it exists, the run resumes from it,
            also with a larger `max_iterations` or `budget`. It serves one run at a time.
        keep_ensembles: Keep every iteration's ensemble in the history.
        max_failed_fraction: Give up when more than this share of the latest solves failed.
        progress: True shows a bar on a terminal, and a plain line now and then anywhere else. A function, such as a
            logger's `info`, is given those lines.

    Raises:
        InversionError: The run cannot go on. It carries the last good ensemble.
        OSError: The disk is full, or the machine failed in another way. A checkpoint can be resumed.
    """
    if not isinstance(callbacks, Iterable) or not all(map(callable, callbacks := list(callbacks))):
        raise TypeError(f"callbacks must be a list of functions, such as [print], got {callbacks!r}.")
    if isinstance(problem, InverseProblem) and problem.forward is None:
        raise ValueError("invert needs a forward model, got None. To run the model yourself, use AskTell.")
    run = Run(problem, method, update, ensemble_size, seed, checkpoint, keep_ensembles, max_failed_fraction)
    with closing(run):
        (result,) = in_lockstep([run], callbacks, progress)
    return result
