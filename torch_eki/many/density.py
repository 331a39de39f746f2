"""The likelihood of any independent noise, from its log density. It is made least squares as in Fisher scoring."""

import copy

import torch
from torch import Tensor

from ..problem.priors.prior import extent
from .columns import gram
from .noise import BatchNoise
from .squares import Squares, differences

_STEP = 1e-3  # of the noise's size, for the density's slope and curvature
_FAR = 3.0  # noise deviations, beyond which the secant of the slope is the curvature that steps back to the data
_FLATTEST = 0.05  # of normal noise's curvature; a heavy tail curves the wrong way
_AT_THE_END, _NO_NOISE = 3.0, 1e-5  # a factor on the prior's lower end, and a share of the data


class Density:
    """It has the methods of `Squares`, for the (problems, m) `values` in `rows` of a batch with this `noise`.

    Attributes:
        squares: Weighted least squares that is close enough to find starts, and far cheaper.
        setting: (problems,) the value at which the noise's unknown is held, if it has one.
        measured: (problems,) the readings that are not censored.
    """

    def __init__(self, values: Tensor, noise: BatchNoise, rows: slice, dtype: torch.dtype) -> None:
        self.kind, self.unknown, self.prior = noise.kind, noise.unknown, noise.prior
        self._known, self._missing = noise.of_rows(rows), ~values.isfinite()
        self.data, self.setting = values.masked_fill(self._missing, 1), values.new_zeros(len(values))
        self.variance = torch.ones_like(self.setting)
        if self.prior is not None:
            self.setting = self.prior.to_physical(self.setting[:, None])[:, 0]
        every = torch.arange(len(values), device=values.device)
        settings = self.settings(every)
        sizes = self.kind.deviation(self.data + self.kind.discrete, settings).expand_as(values)
        self.squares = Squares(values, sizes, self.prior is not None, self.kind.logarithmic, dtype)
        self.count, self.sound = self.squares.count, self.squares.sound
        self.measured = (~self._missing & ~self._censored(settings)).sum(1)
        self._perfect = self._perfect_fit(every)

    def at_setting(self, which: Tensor, setting: Tensor) -> "Density":
        """Return the likelihood in which these problems' unknown has the (n,) `setting`."""
        held = copy.copy(self)
        held.setting = self.setting.index_copy(0, which, setting)
        held._perfect = self._perfect.index_copy(0, which, held._perfect_fit(which))
        return held

    def settings(self, which: Tensor, setting: Tensor | None = None) -> dict[str, Tensor]:
        """Return settings that broadcast to (..., n, m). The unknown is at a (..., n) `setting`, or where held."""
        found = {name: x if len(x) == 1 else x.index_select(0, which) for name, x in self._known.items()}
        if self.unknown is not None:
            given, setting = found[self.unknown], self.setting[which] if setting is None else setting
            found[self.unknown] = torch.where(given.isnan(), setting[..., None], given)
        return found

    def log_prob(self, outputs: Tensor, which: Tensor, setting: Tensor | None = None) -> Tensor:
        """Return the (..., n) log densities of the data at (..., n, m) `outputs`."""
        terms = self.kind.log_prob(self.data.index_select(0, which), outputs, self.settings(which, setting))
        return self._present(terms + 0 * outputs, which).sum(-1)  # a density may be finite where the model fails

    def deviance(self, outputs: Tensor, which: Tensor) -> Tensor:
        return 2 * (self._perfect[which] - self.log_prob(outputs, which))

    def divisor(self, deviance: Tensor, which: Tensor) -> Tensor:
        return self.variance[which]

    def cost(self, deviance: Tensor, which: Tensor) -> Tensor:
        return deviance

    def products(self, outputs: Tensor, which: Tensor, central: bool) -> Tensor:
        terms, slopes, weights = self.working(outputs[0], which)
        rows = differences(outputs, 0, central)
        rows[0] = slopes / weights
        rows[1:] *= weights
        found = gram(self._present(rows, which))
        found[0, 0] = 2 * (self._perfect[which] - self._present(terms, which).sum(1))
        return found

    def working(self, outputs: Tensor, which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log densities at (n, m) `outputs`, and their negative's slopes and roots of curvature."""
        data, settings = self.data.index_select(0, which), self.settings(which)
        size = self.size(outputs, settings)
        step = _STEP * (size.minimum(outputs.abs()).clamp_min(1e-100) if self.kind.discrete else size)
        behind, terms, ahead = self.kind.log_prob(
            data, torch.stack([outputs - step, outputs, outputs + step]), settings
        )
        slopes, normal = (behind - ahead) / (2 * step), size**-2
        if self.kind.discrete and "side" not in settings:
            return terms, slopes, 1 / size
        curvature, offset = (2 * terms - behind - ahead) / step**2, outputs - data
        least = torch.where(offset.abs() > _FAR * size, (slopes / offset).abs(), _FLATTEST * normal)
        found = normal if self.kind.discrete else curvature.maximum(least)
        if "side" in settings:  # well within its limit, a censored reading says nothing
            found = found.where(settings["side"] == 0, curvature.maximum(1e-12 * normal))
        return terms, slopes, found.sqrt()

    def size(self, outputs: Tensor, settings: dict[str, Tensor]) -> Tensor:
        """Return the noise's size at (n, m) `outputs`, in their units."""
        size = self.kind.deviation(outputs, settings)
        return size * outputs if self.kind.logarithmic else size

    def fits_exactly(self, which: Tensor) -> Tensor:
        """Return (n,) true where the unknown is held up only by its prior's end, and leaves next to no noise."""
        if self.prior is None:
            return torch.zeros_like(which, dtype=torch.bool)
        data = self.data.index_select(0, which)
        sizes = self._present(self.size(data, self.settings(which)).expand_as(data), which).norm(dim=1)
        at_the_end = self.setting[which] < _AT_THE_END * extent(self.prior)[0]
        return at_the_end & (sizes < _NO_NOISE * self._present(data, which).norm(dim=1))

    def scaled(self, outputs: Tensor) -> Tensor:
        return outputs

    def residuals(self, outputs: Tensor, which: Tensor) -> Tensor:
        return self._present(
            self.kind.residuals(self.data.index_select(0, which), outputs, self.settings(which)), which
        )

    def whitened(self, changes: Tensor, outputs: Tensor, which: Tensor) -> Tensor:
        return self._present(changes.div_(self.size(outputs, self.settings(which))), which)

    def _present(self, values: Tensor, which: Tensor) -> Tensor:
        return values if self.squares.missing is None else values.masked_fill(self._missing.index_select(0, which), 0)

    def _censored(self, settings: dict[str, Tensor]) -> Tensor:
        return settings["side"] != 0 if "side" in settings else self._missing.new_zeros(1)

    def _perfect_fit(self, which: Tensor) -> Tensor:
        """Return the (n,) log densities from which costs are counted, so that one is about half a squared misfit."""
        data, settings = self.data.index_select(0, which), self.settings(which)
        terms = self.kind.log_prob(data, data, settings).masked_fill(self._censored(settings), 0)
        return self._present(terms, which).nan_to_num(0, 0, 0).sum(1)
