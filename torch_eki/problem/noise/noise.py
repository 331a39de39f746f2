"""A kind of noise at the observations of one problem."""

import torch
from torch import Tensor

from .base import NoiseModel, Settings
from .covariance import CovarianceNoise
from .normal import NormalNoise
from .rows import Rows
from .scaled import ScaledNoise
from .series import Autoregression
from .settings import read_settings

_SHAPES = ("correlation_time", "dof")  # the built-in settings that say nothing of the noise's size


class Noise:
    """The noise on the observations that are present. `values` are its (..., unknowns) estimated settings.

    Attributes:
        known: Each setting's (present,) values, with NaN where it is estimated, and the kind's constants.
        unknowns: The settings that are estimated, if there are any.
        level: (present,) the unknown that sets each observation's size, or the number of unknowns where that is given.
        quadratic: Whether the noise is normal, with a known covariance up to one factor for each `level`.
        factor: What `whiten_` divides by: (present,) sizes, with 1 where the size is not fixed, or the
            (present, present) Cholesky factor of a full covariance.
    """

    def __init__(self, kind: NoiseModel, rows: Rows) -> None:
        self.kind, self.rows = kind, rows
        self.known, self.unknowns = read_settings(kind, rows)
        owners = self.unknowns.owners if self.unknowns else {}
        self.level = torch.full_like(rows.group, len(self.unknowns or ()))
        for name, owner in owners.items():
            self.level = self.level if name in _SHAPES else self.level.minimum(owner)
        constant = isinstance(kind, ScaledNoise) and "relative" not in self.known
        plain_level = set(owners) <= {"std"} and not (owners and "jitter" in self.known)
        self.quadratic = isinstance(kind, NormalNoise) and constant and plain_level
        self.factor = kind.deviation(rows.data, self.known).nan_to_num(1) if constant else torch.ones_like(rows.data)
        if isinstance(kind, CovarianceNoise):
            self.factor = kind.factor(rows)
        self.series = Autoregression.of(self.known) if self.quadratic else None
        # A setting that is the same everywhere is one number, which spares the sampler most of its arithmetic.
        self._compact = {
            name: x[:1] if name in kind.settings and (x == x[0]).all() else x for name, x in self.known.items()
        }

    @property
    def fixed(self) -> bool:
        """Whether the noise is normal with a known covariance, as the ensemble rules need."""
        return self.quadratic and self.unknowns is None and not self.kind.logarithmic

    @property
    def std(self) -> Tensor:
        """(present,) the marginal standard deviations, if they were given."""
        if self.unknowns is not None:
            raise ValueError("Expected a known noise level, got one to estimate. Use result.noise_std.")
        return self.deviation(self.rows.data, None)

    def settings(self, values: Tensor | None) -> Settings:
        """Return every setting as a tensor that broadcasts to (..., present), given the (..., unknowns) `values`."""
        if self.unknowns is None:
            return self._compact
        assert values is not None
        found, count = dict(self._compact), len(self.unknowns)
        for name, owner in self.unknowns.owners.items():
            if (name, None) in self.unknowns.parts:
                found[name] = values[..., self.unknowns.parts.index((name, None)), None]
            else:
                found[name] = values.index_select(-1, owner.clamp_max(count - 1)).where(owner < count, self.known[name])
        return found

    def deviation(self, outputs: Tensor, values: Tensor | None) -> Tensor:
        """Return the noise's (..., present) size at (..., present) `outputs`; of the logarithm if it is log-normal."""
        return torch.broadcast_tensors(self.kind.deviation(outputs, self.settings(values)), outputs)[0]

    def residuals(self, outputs: Tensor, values: Tensor | None) -> Tensor:
        """Return the noise model's own residuals of (..., present) `outputs`: independent standard normals."""
        if self.factor.ndim == 2:
            return self.whiten_(self.difference(outputs).reshape(-1, len(self.factor))).view_as(outputs)
        return self.kind.residuals(self.rows.data, outputs, self.settings(values))

    def scores(self, outputs: Tensor, values: Tensor | None) -> Tensor:
        """Like `residuals`, but each observation is judged alone, so that correlated noise leaves them correlated."""
        settings = {name: value for name, value in self.settings(values).items() if name != "previous"}
        return self.kind.residuals(self.rows.data, outputs, settings)

    def difference(self, outputs: Tensor) -> Tensor:
        """Return the data less (..., present) `outputs`, in the scale where the noise is added."""
        return self.rows.data.log() - outputs.log() if self.kind.logarithmic else self.rows.data - outputs

    def whiten_(self, differences: Tensor) -> Tensor:
        """Divide (members, present) `differences` by what is fixed of the noise. They may be overwritten."""
        if self.factor.ndim == 2:
            return torch.linalg.solve_triangular(self.factor.T, differences, upper=True, left=False)
        scaled = differences.div_(self.factor)
        return scaled if self.series is None else self.series.whiten(scaled)

    def outputs(self, whitened: Tensor) -> Tensor:
        """Return the (..., present) outputs whose `whitened` differences from the data are these."""
        scaled = whitened if self.series is None else self.series.color(whitened)
        difference = scaled @ self.factor.T if self.factor.ndim == 2 else scaled * self.factor
        return self.rows.data * (-difference).exp() if self.kind.logarithmic else self.rows.data - difference

    def by_group(self, values: Tensor) -> dict[str, Tensor]:
        """Return (draws, groups) for each setting with an unknown among (draws, unknowns) `values`.

        One value on all observations is one column. A group in which the setting was given holds that, or NaN if it
        differs from row to row.
        """
        found, rows = {}, self.rows
        for index, (name, group) in enumerate(self.unknowns.parts if self.unknowns else ()):
            if group is None:
                found[name] = values[:, index, None].clone()
                continue
            if name not in found:
                given = common(self.known[name], rows.group, len(rows.names))
                found[name] = given.to(values).repeat(len(values), 1)
            found[name][:, group] = values[:, index]
        return found


def common(values: Tensor, group: Tensor, count: int) -> Tensor:
    """Return the (..., count) value that (..., present) `values` take in each (present,) `group`, or else NaN."""
    blank, index = values.new_full((*values.shape[:-1], count), torch.nan), group.expand_as(values)
    low, high = (blank.scatter_reduce(-1, index, values, how, include_self=False) for how in ("amin", "amax"))
    return high.masked_fill(~torch.isclose(low, high, rtol=1e-6, atol=0), torch.nan)
