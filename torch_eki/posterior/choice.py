"""Which way of sampling serves a problem."""

from ..problem.priors.memory import available_memory
from ..problem.problem import InverseProblem
from ..solving.model import TrueModel
from .emulated import Emulated
from .exact import Exact
from .hamiltonian import Hamiltonian
from .linearized import Linearized
from .low_fidelity.sampler import MultiFidelity
from .outcome import Sampler
from .settings import Posterior

MOST_EMULATED = 40  # unknowns; beyond, a kernel needs more solves than it saves
_MOST_EXACT = 100  # unknowns; beyond, Metropolis moves mix too slowly
_BYTES_PER_NUMBER = 32  # of the draws: in latent and in physical units, and a copy of each on the way


def choose_sampler(model: TrueModel, method: Posterior, seed: int) -> Sampler:
    """Refuse what cannot work, before any solve."""
    problem = model.problem
    _check_estimable(problem)
    _check_memory(problem, method.draws)
    if model.differentiable and method.emulate and problem.low_fidelity is None:
        return Hamiltonian(model, method, seed)
    unknowns = problem.prior.dimension + len(problem.noise.unknowns or ())
    if not method.emulate:
        if unknowns > _MOST_EXACT:
            raise ValueError(
                f"emulate=False serves at most {_MOST_EXACT} unknowns, got {unknowns}. Leave emulate on. If the model "
                "has gradients, wrap it in Differentiable, which samples it directly at any size."
            )
        return Exact(model, method, seed)
    if unknowns > MOST_EMULATED:
        return Linearized(model, method, seed)
    return (Emulated if problem.low_fidelity is None else MultiFidelity)(model, method, seed)


def _check_memory(problem: InverseProblem, draws: int) -> None:
    each, available = _BYTES_PER_NUMBER * problem.prior.dimension, available_memory()
    if each * draws > available:
        raise ValueError(
            f"{draws:,} draws of {problem.prior.dimension:,} parameters need about {each * draws / 1e9:,.0f} GB, but "
            f"this machine has {available / 1e9:,.0f} GB. Set draws to at most {available // each:,}, or use at most "
            f"{available // (_BYTES_PER_NUMBER * draws):,} cells."
        )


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
