"""Observation noise: its law, its known part, by which residuals are whitened, and its unknown levels."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..arguments import as_float64, check_number
from ..randomness import RandomStream
from .noise_levels import Levels, is_by_column, is_unknown, percentage

MODELS = ("normal", "lognormal", "student_t")


class Noise:
    """Noise on the observations that are present.

    Args:
        std, cov, model, dof: `InverseProblem`'s noise_std, noise_cov, noise_model and noise_dof.
        observations: In their own shape, with NaN where one is missing.

    Attributes:
        factor: (present,) standard deviations, with 1 where the level is unknown; or the (present, present)
            Cholesky factor.
        levels: The unknown levels, if there are any.
    """

    # Pickles of earlier releases lack these.
    model, dof = "normal", 4.0
    levels: Levels | None = None

    def __init__(self, std: Any, cov: Any, observations: Tensor, model: str = "normal", dof: float = 4.0) -> None:
        if (std is None) == (cov is None):
            raise ValueError(
                f"Give exactly one of noise_std and noise_cov, got {'neither' if std is None else 'both'}."
                + (' If you do not know the noise, pass noise_std="estimate".' if std is None else "")
            )
        present = ~observations.isnan()
        _check_model(model, observations[present], cov)
        check_number("noise_dof", dof)
        self.model, self.dof = model, float(dof)
        if cov is not None:
            self.factor = _cholesky(cov, present.flatten())
            return
        columns = _columns(std, present.shape)
        if unknown := [(name, value, where) for name, value, where in columns if is_unknown(value)]:
            self.levels = Levels(unknown, observations, relative=model == "lognormal")
        factor = torch.ones_like(observations)
        for name, value, where in columns:
            if not is_unknown(value):
                value = _share(value, observations[where], model) if isinstance(value, str) else value
                factor[where] = _deviations(f"noise_std{name}", value, present[where])
        self.factor = factor[present]

    @property
    def known_normal(self) -> bool:
        """Whether the noise is Gaussian with a given size, as the ensemble rules need."""
        return self.model == "normal" and self.levels is None

    @property
    def std(self) -> Tensor:
        """(present,) marginal standard deviations, if they were given."""
        if self.levels is not None:
            raise ValueError("Expected a known noise level, got one to estimate. Use result.noise_std.")
        return self.factor if self.factor.ndim == 1 else self.factor.norm(dim=1)

    def deviations(self, levels: Tensor | None) -> Tensor:
        """Return (draws, present) scales, given (draws, levels) such as `result.noise_std`; (1, present) for None."""
        if self.levels is None or levels is None:
            return self.std[None]
        levels = levels.to(self.factor)
        return self.factor * torch.cat([levels, torch.ones_like(levels[:, :1])], 1)[:, self.levels.group]

    def difference(self, data: Tensor, outputs: Tensor) -> Tensor:
        """Return (present,) `data` minus (..., present) `outputs`, in the scale where the noise is additive."""
        return data.log() - outputs.log() if self.model == "lognormal" else data - outputs

    def whiten_(self, values: Tensor) -> Tensor:
        """Whiten (members, present) `values`, which may be overwritten to save a copy."""
        if self.factor.ndim == 1:
            return values.div_(self.factor)
        return torch.linalg.solve_triangular(self.factor.T, values, upper=True, left=False)

    def standard_draws(self, random: RandomStream, *shape: int) -> Tensor:
        """Draw from the law at scale 1: of the logarithm, if the noise is log-normal."""
        if self.model != "student_t":
            return random.normal(*shape)
        from scipy.special import stdtrit

        probabilities = (0.5 + 0.5 * random.uniform(*shape)).clamp_min(2.0**-53)
        return torch.from_numpy(stdtrit(self.dof, probabilities.cpu().numpy())).to(random.device)

    def perturb(self, outputs: Tensor, scales: Tensor, random: RandomStream) -> Tensor:
        """Add independent noise to `outputs` of any shape, with `scales` that broadcast to them."""
        draws = scales * self.standard_draws(random, *outputs.shape).to(outputs)
        return outputs * draws.exp() if self.model == "lognormal" else outputs + draws


def _check_model(model: Any, data: Tensor, cov: Any) -> None:
    """Check the noise model against the (present,) `data`."""
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"noise_model must be one of {', '.join(MODELS)}, got {model!r}.")
    if model == "student_t" and cov is not None:
        raise ValueError("Student-t noise must be independent, got noise_cov. Give noise_std.")
    if model == "lognormal" and (data <= 0).any():
        raise ValueError(
            f"Log-normal noise needs positive observations, got {float(data.min()):g}. "
            'Mark such a value as missing with NaN, or use noise_model="normal".'
        )


def _columns(given: Any, shape: torch.Size) -> list[tuple[str, Any, Any]]:
    """Split noise_std into parts: a suffix for each one's name, its value, and its index into the observations."""
    if isinstance(given, Mapping):
        parts = list(given.items())
    elif is_by_column(given):
        parts = list(enumerate(given))
    elif isinstance(given, Distribution) and (size := (given.batch_shape + given.event_shape).numel()) > 1:
        parts = [(column, given) for column in range(size)]
    else:
        return [("", given, ...)]
    if len(parts) == 1 and (len(shape) < 2 or shape[-1] > 1) and not isinstance(given, Mapping):
        return [("", parts[0][1], ...)]
    if len(parts) != (shape[-1] if len(shape) > 1 else 1):
        raise ValueError(
            f"noise_std must have one entry a column of the observations, whose shape is {tuple(shape)}, "
            f"got {len(parts)}. Give the observations as (rows, columns), with NaN to pad a short column."
        )
    return [(f"[{name}]", value, (..., i) if len(shape) > 1 else ...) for i, (name, value) in enumerate(parts)]


def _share(text: str, data: Tensor, model: str) -> Tensor | float:
    """Return the standard deviations that a percentage gives `data` of any shape."""
    share, floor = percentage(text) or (0.0, 0.0)
    if model == "lognormal" and floor:
        raise ValueError(f"Log-normal noise must be a plain percentage, got {text!r}. Remove the number.")
    if not floor and (data == 0).any():
        raise ValueError(f'noise_std must be positive, got {text} of a value of 0. Give it a floor: "{text} + 0.01".')
    return share if model == "lognormal" else floor + share * data.abs()


def _deviations(name: str, given: Any, present: Tensor) -> Tensor:
    """Return standard deviations in the shape of the booleans `present`."""
    std = as_float64(name, given, present.device)
    if std.numel() != 1 and std.shape not in (present.shape, (present.numel(),), present.shape[-1:]):
        raise ValueError(
            f"{name} must be one number, one a column, or have the observations' shape {tuple(present.shape)}, "
            f"got shape {tuple(std.shape)}. Pass a covariance matrix as noise_cov."
        )
    std = std.reshape(present.shape) if std.numel() == present.numel() else std.flatten().expand(present.shape)
    bad = present & ~(std.isfinite() & (std > 0))
    if bad.any():
        raise ValueError(
            f"{name} must be positive and finite, got {float(std[bad][0])}. "
            "For exact data, give the size of misfit that you would accept."
        )
    return std


def _cholesky(given: Any, present: Tensor) -> Tensor:
    cov = as_float64("noise_cov", given, present.device)
    if cov.shape != (len(present), len(present)):
        raise ValueError(
            f"noise_cov must have shape {(len(present), len(present))}, got {tuple(cov.shape)}. "
            "Pass standard deviations as noise_std."
        )
    cov = cov[present][:, present]
    if not cov.isfinite().all():
        raise ValueError("noise_cov must be finite, got NaN or infinity. Mark missing data in observations.")
    scale = cov.diagonal().abs().sqrt()
    if ((cov - cov.T).abs() > 1e-5 * torch.outer(scale, scale)).any():
        raise ValueError("noise_cov must be symmetric, got a matrix that is not. Pass L @ L.T, not a factor L.")
    factor, info = torch.linalg.cholesky_ex(cov)
    # Rounding lets the factorisation of some singular matrices succeed, with a pivot near zero.
    if info or (factor.diagonal() < 1e-7 * scale).any():
        raise ValueError(
            "noise_cov must be positive definite, got a singular or indefinite matrix. "
            "Drop repeated observations, or add independent noise to the diagonal."
        )
    return factor
