"""The prior, as a named map from standard-normal latent variables to physical parameters."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .transforms import Transform, UniformTransform, transform_for


class SciPyDistribution(Protocol):
    def rvs(self, *args: Any, **kwargs: Any) -> Any: ...


Scalar: TypeAlias = Distribution | SciPyDistribution
PriorLike: TypeAlias = "Scalar | Sequence[Scalar] | Mapping[str, Scalar] | Prior"


class Prior(nn.Module):
    """Independent blocks of parameters, side by side.

    Attributes:
        names: One name a parameter. A vector called "k" gives "k[0]", "k[1]", and so on.
        uniform: (parameters,) true where the prior is uniform.
    """

    names: tuple[str, ...]
    uniform: Tensor

    def __init__(self, given: PriorLike) -> None:
        super().__init__()
        blocks: list[Transform]
        if isinstance(given, Prior):
            blocks, names = copy.deepcopy(given._blocks()), list(given.names)
        elif isinstance(given, Mapping):
            blocks = [transform_for(f"The prior of {name!r}", value) for name, value in given.items()]
            names = [
                str(name) if block.size == 1 else f"{name}[{i}]"
                for name, block in zip(given, blocks, strict=True)
                for i in range(block.size)
            ]
        else:
            if isinstance(given, list | tuple):
                blocks = [transform_for(f"prior[{i}]", value) for i, value in enumerate(given)]
            else:
                blocks = [transform_for("prior", given)]
            names = [f"theta[{i}]" for i in range(sum(block.size for block in blocks))]
        if not names or len(set(names)) < len(names):
            raise ValueError(f"prior must have at least one parameter and distinct names, got {names}.")
        self.names = tuple(names)
        self.dimension = len(names)
        self.blocks = nn.ModuleList(blocks)
        kinds = [torch.full_like(b.low, isinstance(b, UniformTransform), dtype=torch.bool) for b in blocks]
        self.register_buffer("uniform", torch.cat(kinds))

    def to_physical(self, latent: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Map (members, parameters) latent variables to physical values strictly inside the support."""
        return self._blockwise(latent, lambda block, part: block(part, dtype))

    def to_latent(self, physical: Tensor) -> Tensor:
        """Map (members, parameters) physical values to latent variables."""
        return self._blockwise(physical, lambda block, part: block.to_latent(part))

    def standardize(self, physical: Tensor) -> Tensor:
        """Like `to_latent`, except that a uniform parameter is scaled linearly to [-1, 1]."""
        return self._blockwise(physical, lambda block, part: block.standardize(part))

    def signature(self) -> Tensor:
        """Return (3, parameters) physical values at fixed latent points, by which priors are compared."""
        phases = torch.arange(1, 3 * self.dimension + 1, dtype=torch.float64, device=self.uniform.device)
        return self.to_physical(2 * phases.square().sin().view(3, -1)).cpu()

    def _blocks(self) -> list[Transform]:
        return [block for block in self.blocks if isinstance(block, Transform)]

    def _blockwise(self, values: Tensor, function: Callable[[Transform, Tensor], Tensor]) -> Tensor:
        blocks = self._blocks()
        values = values.to(blocks[0].low.dtype)
        if len(blocks) == 1 and values.shape[-1:] == (self.dimension,):
            return function(blocks[0], values)
        parts = values.split([block.size for block in blocks], -1)
        return torch.cat([function(block, part) for block, part in zip(blocks, parts, strict=True)], -1)


def extent(prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (parameters,) lowest and highest physical values, and whether both are bounds."""
    marks = torch.tensor([[-8], [-6], [6], [8]], dtype=torch.float64, device=prior.uniform.device)
    low, lower, upper, high = prior.to_physical(marks.expand(4, prior.dimension))
    return low, high, high - low < 1.001 * (upper - lower)


def rates(prior: Prior, latent: Tensor) -> Tensor:
    """Return the (parameters,) derivatives of the physical values at a (parameters,) `latent` point."""
    return prior.to_physical(torch.stack([latent - 1e-3, latent + 1e-3])).diff(dim=0)[0] / 2e-3
