"""Which way of sampling serves a problem."""

from ..problem.problem import InverseProblem
from ..solving.model import TrueModel
from .emulated import Emulated
from .exact import Exact
from .hamiltonian import Hamiltonian
from .outcome import Sampler
from .settings import Posterior

MOST_EMULATED = 40  # unknowns; beyond, a kernel needs more solves than it saves
_MOST_EXACT = 100


def choose_sampler(model: TrueModel, method: Posterior, seed: int) -> Sampler:
    """Refuse what cannot work, before any solve."""
    problem = model.problem
    _check_estimable(problem)
    if model.differentiable and method.emulate:
        return Hamiltonian(model, method, seed)
    unknowns, most = (
        problem.prior.dimension + len(problem.noise.unknowns or ()),
        MOST_EMULATED if method.emulate else _MOST_EXACT,
    )
    if unknowns > most:
        raise ValueError(f"Posterior serves at most {most} unknowns in this mode, got {unknowns}. Use LocalPC.")
    return (Emulated if method.emulate else Exact)(model, method, seed)


def _check_estimable(problem: InverseProblem) -> None:
    """A level with a vague prior needs residuals that the parameters cannot all bring to zero."""
    unknowns, count, dimension = problem.noise.unknowns, problem.observed_count, problem.prior.dimension
    vague = unknowns and any(
        vague and name == "std" for vague, (name, _) in zip(unknowns.vague, unknowns.parts, strict=True)
    )
    if vague and count <= dimension <= MOST_EMULATED:
        raise ValueError(
            f'noise_std="estimate" needs more observations than parameters, got {count} for {dimension}. '
            "Give the level, or a prior on it such as LogNormal."
        )
