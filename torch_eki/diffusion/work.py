"""How much a solve costs, counted and not timed, so that a run does not depend on the machine's load."""

from .fractional_diffusion import FractionalDiffusion

# What a member's share of one small batched call costs beside its arithmetic, in multiply-adds. It makes the counts
# follow the times that scripts/benchmarks/solver.py measures on a CPU, where low degrees are bound by their calls.
_CALL = 1000
_FIXED_CALLS = 20


def work(solver: FractionalDiffusion) -> float:
    """Return about how many multiply-adds one member of a batch takes."""
    size, side, pairs = solver.stiffness.size, solver.stiffness.side, len(solver.stiffness.along_x)
    assembly, inverse = 2 * side * pairs * (side + pairs), size**3
    products = solver.coefficients.shape[1] if solver.fast else solver.scheme.steps
    memory = 0 if solver.fast else size * products**2 / 2
    reading = len(solver.average) * solver.readout.numel()
    return assembly + inverse + products * (size**2 + _CALL) + memory + reading + _FIXED_CALLS * _CALL
