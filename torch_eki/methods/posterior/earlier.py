from torch import Tensor

from ...problem.labels import Solves
from ...problem.problem import InverseProblem
from ..archive import Archive


def earlier_solves(problem: InverseProblem, solves: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    archive = Archive(problem, problem.observations.new_zeros(1, problem.prior.dimension), False)
    archive.add_earlier(*Solves.of(solves).aligned(problem.prior.names, problem.axes))
    return archive.latent, archive.outputs
