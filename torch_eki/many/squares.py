"""The likelihood of normal noise: sums of weighted squares, which is the fast case."""

import copy
import math

import torch
from torch import Tensor

from .columns import gram

_ROUNDING = 100  # units in the last place, which a model's arithmetic may lose
_EXACT = 1e4  # times the variance of that, under which residuals are no noise
_TINY = 1e-300  # stands for an output that has no logarithm


class Squares:
    """Every method takes `which`, (n,) places among the problems, which may repeat.

    Args:
        values: (problems, m) readings; NaN is missing.
        std: (problems or 1, m or 1) the noise's sizes.
        estimated: Whether each problem's sizes have an unknown factor. It is integrated out under the prior 1 / factor.
        logarithmic: Whether the noise is added to the logarithms.
        dtype: The model's.

    Attributes:
        data: (problems, m) in the scale where the noise is added, with 0 for what is missing.
        count: (problems,) the readings that each has.
        sound: (problems,) false with a reading or a noise that is no number.
        weights: (problems, m), with 0 for what is missing; None if all are 1.
        variance: (problems,) what weighted squared residuals are divided by; None while it is unknown.
        floor: (problems,) the least such variance that rounding leaves meaningful, if it is estimated.
    """

    def __init__(self, values: Tensor, std: Tensor, estimated: bool, logarithmic: bool, dtype: torch.dtype) -> None:
        self.logarithmic = logarithmic
        self.data = self.scaled(values)
        self.count = values.new_full((len(values),), values.shape[1])
        self.sound = self.data.sum(1).isfinite()
        self.missing: Tensor | None = None
        self.weights: Tensor | None = None
        if not self.sound.all():
            self.missing, self.data = values.isnan(), self.data.nan_to_num(0, 0, 0)
            self.weights = (~self.missing).to(values)
            self.count, self.sound = self.weights.sum(1), values.nansum(1).isfinite()
        bad = ~((std > 0) & (std < math.inf))
        self.sound &= ~(bad if self.missing is None or std.shape[1] == 1 else bad & ~self.missing).any(1)
        self.variance: Tensor | None = std[:, 0].square().expand(len(values))
        if std.shape[1] > 1:
            inverse = (1 / std).masked_fill(bad, 0).expand_as(values)
            self.weights = inverse if self.weights is None else inverse * self.weights
            self.variance = torch.ones_like(self.count)
        self.floor = torch.zeros_like(self.count)
        if estimated:
            weighted = self.data * self.weights if self.weights is not None and std.shape[1] > 1 else self.data
            size = weighted.norm(dim=1).square_() / self.count + logarithmic
            self.variance, self.floor = None, (_ROUNDING * torch.finfo(dtype).eps) ** 2 * torch.where(size > 0, size, 1)

    @property
    def squares(self) -> "Squares":
        """The least-squares likelihood by which starts are screened."""
        return self

    def at_variance(self, which: Tensor, variance: Tensor) -> "Squares":
        """Return the likelihood in which these problems have this (n,) `variance`."""
        known = copy.copy(self)
        known.variance = torch.ones_like(self.count).index_copy(0, which, variance)
        return known

    def fits_exactly(self, which: Tensor) -> Tensor:
        """Return (n,) true where an estimated variance is only rounding."""
        assert self.variance is not None
        return self.variance[which] < _EXACT * self.floor[which]

    def scaled(self, outputs: Tensor) -> Tensor:
        """Bring `outputs` of any shape to the scale where the noise is added."""
        return outputs.clamp_min(_TINY).log() if self.logarithmic else outputs

    def deviance(self, outputs: Tensor, which: Tensor) -> Tensor:
        """Return the (k, n) sums of weighted squared residuals of (k, n, m) `outputs`."""
        return self.weighted(self.scaled(outputs) - self.data.index_select(0, which), which).norm(dim=2).square()

    def divisor(self, deviance: Tensor, which: Tensor) -> Tensor:
        """Return the (n,) variance that goes with an (n,) `deviance`."""
        return deviance / self.count[which] + self.floor[which] if self.variance is None else self.variance[which]

    def cost(self, deviance: Tensor, which: Tensor) -> Tensor:
        """Return twice the negative log likelihood of a (k, n) `deviance`, which is 0 for a perfect fit."""
        if self.variance is not None:
            return deviance / self.variance[which]
        count = self.count[which]
        return count * (deviance / (count * self.floor[which])).log1p()

    def products(self, outputs: Tensor, which: Tensor, central: bool) -> Tensor:
        """Map a stencil's (k, n, m) `outputs` to the (1 + d, 1 + d, n) products of residuals and differences."""
        return gram(self.weighted(differences(self.scaled(outputs), self.data.index_select(0, which), central), which))

    def residuals(self, outputs: Tensor, which: Tensor) -> Tensor:
        """Return the (n, m) residuals of (n, m) `outputs` in noise deviations, with 0 for what is missing."""
        return self.whitened(self.data.index_select(0, which) - self.scaled(outputs), outputs, which)

    def whitened(self, changes: Tensor, outputs: Tensor, which: Tensor) -> Tensor:
        """Bring (..., n, m) `changes` of `scaled` outputs, near these (n, m) `outputs`, to unit noise in place."""
        assert self.variance is not None
        return self.weighted(changes, which).mul_(self.variance[which, None].rsqrt())

    def weighted(self, changes: Tensor, which: Tensor) -> Tensor:
        """Weight (..., n, m) `changes` in place. The model may give anything where a reading is missing."""
        if self.weights is not None:
            changes.mul_(self.weights.index_select(0, which))
        # Masking is slow on a CPU, and asking whether it is needed would make the host wait for a GPU.
        if self.missing is not None and not (changes.device.type == "cpu" and changes.sum().isfinite()):
            changes.masked_fill_(self.missing.index_select(0, which), 0)
        return changes


def differences(outputs: Tensor, data: Tensor | int, central: bool) -> Tensor:
    """Map a stencil's (k, n, m) `outputs` to (1 + parameters, n, m): residuals from `data`, then differences."""
    d = (len(outputs) - 1) // (1 + central)
    rows = torch.empty_like(outputs[: d + 1], memory_format=torch.contiguous_format)
    torch.sub(outputs[0], data, out=rows[0])
    torch.sub(outputs[1 : d + 1], outputs[d + 1 :] if central else outputs[0], out=rows[1:])
    return rows
