"""Which loop serves a problem, a method and a rule."""

from ..ensemble.loop import EnsembleLoop
from ..ensemble.methods.base import Method
from ..ensemble.methods.direct import Direct
from ..ensemble.updates.base import UpdateRule
from ..ensemble.updates.regularizing import RegularizingEKI
from ..loop import Loop
from ..posterior import Posterior
from ..posterior.loop import PosteriorLoop
from ..solving.model import TrueModel


def choose_loop(
    model: TrueModel, method: Method | Posterior | None, update: UpdateRule | None, size: int, seed: int, keep: bool
) -> Loop:
    """Fill in the defaults, and refuse what does not go together. `size` and `keep` are those of the ensembles."""
    problem, noise = model.problem, model.problem.noise
    if method is None:
        plain = noise.fixed and not (model.differentiable or problem.prior.fields) and problem.low_fidelity is None
        method = Direct() if plain or update is not None else Posterior()
    if isinstance(method, Posterior):
        if update is not None:
            raise ValueError(f"Posterior takes no update rule, got {update!r}. Leave update out.")
        return PosteriorLoop(model, method, seed, keep)
    update = RegularizingEKI() if update is None else update
    if isinstance(method, UpdateRule):
        raise TypeError(f"method must be a method such as Direct(), got the rule {method!r}. Pass it as update=.")
    check_kind("method", method, Method, "Posterior()")
    check_kind("update", update, UpdateRule, "TemperedEKI()")
    if not noise.fixed:
        got = f"{', '.join(noise.unknowns.names[:3])} to estimate" if noise.unknowns else repr(noise.kind)
        raise ValueError(
            f"{type(method).__name__} with {type(update).__name__} needs normal noise with a fixed covariance, got "
            f"{got}. Use Posterior (method=posterior), with no update rule."
        )
    return EnsembleLoop(model, method, update, size, seed, keep)


def check_kind(name: str, value: object, kind: type, example: str) -> None:
    """Require an instance of `kind`, and show an `example` of one."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as torch_eki.{example}, got {value!r}.")
