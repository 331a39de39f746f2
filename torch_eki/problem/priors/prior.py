"""The prior, as a named map from standard-normal latent variables to physical parameters."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, product
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .field_transform import FieldTransform
from .gaussian_field import GaussianField
from .transforms import Transform, UniformTransform, transform_for

_SMALL_BLOCK = 20  # up to this many parameters, each is likely to have a role of its own, and none can be left out


class SciPyDistribution(Protocol):
    def rvs(self, *args: Any, **kwargs: Any) -> Any: ...


Scalar: TypeAlias = Distribution | SciPyDistribution
PriorLike: TypeAlias = "Scalar | Sequence[Scalar] | Mapping[str, Scalar] | Prior"


class Prior(nn.Module):
    """Independent blocks of parameters, side by side.

    Attributes:
        names: One name a parameter. A vector called "k" gives "k[0]", "k[1]", and so on. A matrix or a grid
            gives "k[0,0]", "k[0,1]", in row-major order.
        shapes: The shape of each named block, in order. Blocks without names are one vector, "theta".
        uniform: (parameters,) true where the prior is uniform.
    """

    names: tuple[str, ...]
    shapes: dict[str, tuple[int, ...]]
    uniform: Tensor

    def __init__(self, given: PriorLike) -> None:
        super().__init__()
        blocks: list[Transform]
        if isinstance(given, Prior):
            # A field's root is large, and never changed in place.
            roots = [block.root for _, block in given.field_blocks()]
            blocks = copy.deepcopy(given._blocks(), {id(part): part for root in roots for part in root.buffers()})
            names, shapes = list(given.names), dict(given.shapes)
        elif isinstance(given, Mapping):
            blocks = [_block(f"The prior of {name!r}", value) for name, value in given.items()]
            shapes = {str(name): block.shape for name, block in zip(given, blocks, strict=True)}
            names = [
                one for name, block in zip(given, blocks, strict=True) for one in element_names(str(name), block.shape)
            ]
        else:
            if isinstance(given, list | tuple):
                blocks = [_block(f"prior[{i}]", value) for i, value in enumerate(given)]
            else:
                blocks = [_block("prior", given)]
            size = sum(block.size for block in blocks)
            shapes = {"theta": (blocks[0].shape if len(blocks) == 1 else ()) or (size,)}
            names = element_names("theta", shapes["theta"]) if size > 1 else ["theta[0]"] * size
        if not names or len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1 for _ in range(count)]
            raise ValueError(f"prior must have at least one parameter and distinct names, got {repeated[:10]}.")
        self.names, self.shapes = tuple(names), shapes
        self.dimension = len(names)
        self.blocks = nn.ModuleList(blocks)
        kinds = [torch.full_like(b.low, isinstance(b, UniformTransform), dtype=torch.bool) for b in blocks]
        self.register_buffer("uniform", torch.cat(kinds))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "shapes" in state:
            return
        # Pickles of earlier releases hold only numbers and vectors, which their names tell apart.
        self.shapes = {}
        for start, block in self._placed():
            name = self.names[start] if block.size == 1 else self.names[start].rpartition("[")[0]
            self.shapes[name] = block.shape = () if block.size == 1 else (block.size,)
        if self.names == tuple(f"theta[{i}]" for i in range(self.dimension)):
            self.shapes = {"theta": (self.dimension,)}

    @property
    def fields(self) -> dict[str, dict[str, Any]]:
        """Plain data on each field, by its name.

        `start` is its first column, `shape` its shape, `points` its (cells, dimensions) coordinates, `spacing` a grid's
        cell size or None, and `log` whether it is log-normal. `mean` and `std`, both (cells,), are its prior's, or
        those of its logarithm.
        """
        named = len(self.shapes) == len(self.blocks)
        return {
            [*self.shapes][i] if named else f"theta[{start}:{start + block.size}]": {"start": start} | block.layout()
            for i, (start, block) in enumerate(self._placed())
            if isinstance(block, FieldTransform)
        }

    def field_blocks(self) -> list[tuple[int, FieldTransform]]:
        """Return each field's first column and its map."""
        return [(start, block) for start, block in self._placed() if isinstance(block, FieldTransform)]

    @property
    def correlated(self) -> bool:
        """Whether any parameters depend on each other."""
        return any(block.correlated for block in self._blocks())

    def split(self, values: Any) -> dict[str, Any]:
        """Return (..., parameters) `values` by name, each as (..., *shape)."""
        return split(values, self.shapes)

    def to_physical(self, latent: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Map (members, parameters) latent variables to physical values strictly inside the support."""
        return self._blockwise(latent, lambda block, part: block(part, dtype))

    def to_latent(self, physical: Tensor) -> Tensor:
        """Map (members, parameters) physical values to latent variables."""
        return self._blockwise(physical, lambda block, part: block.to_latent(part))

    def standardize(self, physical: Tensor) -> Tensor:
        """Like `to_latent`, except that a uniform parameter is scaled linearly to [-1, 1]."""
        return self._blockwise(physical, lambda block, part: block.standardize(part))

    def mix(self, latent: Tensor) -> Tensor:
        """Map (members, parameters) latent variables to each parameter's normal score under its marginal prior.

        The map is linear, and the identity except in fields and multivariate normals.
        """
        return self._blockwise(latent, lambda block, part: block.mix(part))

    def unmix(self, scores: Tensor) -> Tensor:
        """Map (members, parameters) normal scores to latent variables."""
        return self._blockwise(scores, lambda block, part: block.unmix(part))

    def from_scores(self, scores: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Map (members, parameters) normal scores to physical values, each a monotone function of its own score."""
        return self._blockwise(scores, lambda block, part: block.from_scores(part, dtype))

    @property
    def importance(self) -> Tensor:
        """(parameters,) the share of its block's variance that each latent variable carries, in normal scores."""
        return torch.cat([block.importance() for block in self._blocks()])

    @property
    def leading_importance(self) -> Tensor:
        """(parameters,) the same for each direction of `leading`, in its order."""
        return torch.cat([block.principal()[0] for block in self._blocks()])[self._ranking()]

    def leading(self, count: int, start: int = 0) -> Tensor:
        """Return up to (count, parameters) orthonormal latent directions, from number `start` on.

        Scalars and small vectors come first. Then come the other blocks' principal directions, by falling importance.
        """
        chosen = self._ranking()[start : start + count]
        directions = self._blocks()[0].low.new_zeros(len(chosen), self.dimension).scatter_(1, chosen[:, None], 1.0)
        for first, block in self._placed():
            if (principal := block.principal()[1]) is not None:
                directions[:, first : first + block.size] = directions[:, first : first + block.size] @ principal
        return directions

    def damped(self, latent: Tensor, variance: float) -> Tensor:
        """Damp the modes of (members, parameters) `latent` that carry less than white noise of this `variance` would.

        The variance is in normal scores. The scores change little, while rough ones no longer have huge latent values.
        """

        def damp(block: Transform, part: Tensor) -> Tensor:
            if not block.correlated:
                return part
            shares, directions = block.principal()
            factors = shares / (shares + variance / block.size)
            return part * factors if directions is None else (part @ directions.T * factors) @ directions

        return self._blockwise(latent, damp)

    def smooth_count(self, share: float) -> int:
        """Return how many `leading` directions hold the small blocks whole, and this `share` of every other one."""
        places, needed = self._ranking().argsort(), 0
        for start, block in self._placed():
            short = int((block.principal()[0].cumsum(0)[:-1] < share - 1e-9).sum())
            last = block.size - 1 if block.size <= _SMALL_BLOCK or share >= 1 else short
            needed = max(needed, int(places[start + last]) + 1)
        return needed

    def signature(self) -> Tensor:
        """Return (3, parameters) physical values at fixed latent points, by which priors are compared."""
        phases = torch.arange(1, 3 * self.dimension + 1, dtype=torch.float64, device=self.uniform.device)
        return self._blockwise(2 * phases.square().sin().view(3, -1), lambda block, part: block.signature(part)).cpu()

    def _ranking(self) -> Tensor:
        """Return the (parameters,) order of the blocks' principal directions."""
        shares = [block.principal()[0] for block in self._blocks()]
        keys = [torch.ones_like(share) if len(share) <= _SMALL_BLOCK else share.clamp_max(0.99) for share in shares]
        # Rounded, so that every machine breaks ties alike.
        return torch.cat(keys).log().round(decimals=4).sort(descending=True, stable=True).indices

    def _placed(self) -> list[tuple[int, Transform]]:
        """Return each block with its first column."""
        blocks = self._blocks()
        return list(zip(accumulate((block.size for block in blocks), initial=0), blocks, strict=False))

    def _blocks(self) -> list[Transform]:
        return [block for block in self.blocks if isinstance(block, Transform)]

    def _blockwise(self, values: Tensor, function: Callable[[Transform, Tensor], Tensor]) -> Tensor:
        blocks = self._blocks()
        values = values.to(blocks[0].low.dtype)
        if len(blocks) == 1 and values.shape[-1:] == (self.dimension,):
            return function(blocks[0], values)
        parts = values.split([block.size for block in blocks], -1)
        return torch.cat([function(block, part) for block, part in zip(blocks, parts, strict=True)], -1)


def _block(label: str, given: object) -> Transform:
    if isinstance(given, Transform):
        return given
    return FieldTransform(given) if isinstance(given, GaussianField) else transform_for(label, given)


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the name of each number in an array of this `shape`."""
    indices = product(*(map(str, range(side)) for side in shape))
    return [name] if math.prod(shape) == 1 else [f"{name}[{','.join(index)}]" for index in indices]


def split(values: Any, shapes: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """Return a (..., parameters) tensor or array by name, each part as (..., *shape)."""
    edges = list(accumulate(map(math.prod, shapes.values()), initial=0))
    if tuple(values.shape[-1:]) != (edges[-1],):
        raise ValueError(f"Expected {edges[-1]} parameters along the last axis, got shape {tuple(values.shape)}.")
    return {
        name: values[..., start:stop].reshape((*values.shape[:-1], *shape))
        for (name, shape), start, stop in zip(shapes.items(), edges, edges[1:], strict=False)
    }


def extent(prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (parameters,) lowest and highest physical values, and whether both are bounds."""
    marks = torch.tensor([[-8], [-6], [6], [8]], dtype=torch.float64, device=prior.uniform.device)
    low, lower, upper, high = prior._blockwise(
        marks.expand(4, prior.dimension),
        lambda block, part: (block.from_scores if isinstance(block, FieldTransform) else block)(part, torch.float64),
    )
    return low, high, high - low < 1.001 * (upper - lower)


def rates(prior: Prior, latent: Tensor) -> Tensor:
    """Return the (parameters,) derivatives of the physical values at a (parameters,) `latent` point."""
    return prior.to_physical(torch.stack([latent - 1e-3, latent + 1e-3])).diff(dim=0)[0] / 2e-3
