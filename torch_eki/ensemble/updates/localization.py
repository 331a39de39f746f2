"""Localization: tapers on the Kalman gain, against the correlations that a small ensemble sees by chance.

The notation is that of kalman.py. Both classes map a `Spectrum`, (members, parameters) latent members,
(n, observations) innovations and alpha to the (n, parameters) latent moves.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...problem.priors.prior import Prior
from ...problem.problem import InverseProblem
from .kalman import Localization, Spectrum, anomalies

_BLOCK = 2**22  # entries of the gain that are formed at once
_REACH = 4.0  # in correlation lengths: where an observation's taper ends, and a Matern correlation is under 0.02
_FAINT = 1e-3  # of a cell's variance: modes that carry less are too rough for the prior, and a taper may not add them


def localization_for(problem: InverseProblem, setting: bool | float) -> Localization | None:
    """Return what a rule's `localization` means for this problem."""
    radius = None if isinstance(setting, bool) else float(setting)
    places = problem.places
    if radius is not None and places is None:
        raise ValueError(
            f"localization={setting} is a distance, which needs the observations' places, got none. "
            "Give the problem its places, or use localization=True."
        )
    if not setting:
        return None
    if not problem.prior.correlated:
        return IndependentTaper()
    return FieldTaper(problem.prior, None if places is None else problem.observed(places.T).T, radius)


class IndependentTaper:
    """For independent parameters, of which an observation sees a few clearly and the others not at all."""

    def __call__(self, spectrum: Spectrum, members: Tensor, innovations: Tensor, alpha: float) -> Tensor:
        a, weights = spectrum.output_anomalies, spectrum.weighted(1 / (spectrum.values + alpha))
        unit_outputs, moves = _unit(a), []
        for block in anomalies(members).split(max(1, _BLOCK // a.shape[1]), 1):
            taper = _beyond_chance(unit_outputs.T @ _unit(block), len(members))
            moves.append(innovations @ (weights.T @ block * taper))
        return torch.cat(moves, 1)


class FieldTaper:
    """For correlated parameters. Their latent variables are not local, so it tapers the moves of the cells themselves.

    Neighbouring observations of a field are much alike, and the gain fits the small differences between them. Unequal
    tapers on its rows would upset that balance, and lose the fit. So the taper acts between the gain's two halves,
    on the observations as decorrelated by the symmetric root of their covariance, which keeps each near its place.

    Args:
        places: (observations, dimensions), with NaN for those that have none.
        radius: The distance at which the taper ends. None means a multiple of each field's length.
    """

    def __init__(self, prior: Prior, places: Tensor | None, radius: float | None) -> None:
        self.prior, self.places, self.radius = prior, places, radius

    def __call__(self, spectrum: Spectrum, members: Tensor, innovations: Tensor, alpha: float) -> Tensor:
        size, values = len(members), spectrum.values
        # With more observations than members, the variance beyond the ensemble's rank is unseen, but not zero.
        floor = alpha + (values.sort().values[1 - size] if len(values) >= size - 1 else 0)
        weights = spectrum.weighted((values + floor).sqrt() / (values + alpha))
        whitened, unit_weights = spectrum.whiten(innovations, floor), _unit(weights)
        scores = self.prior.mix(anomalies(members))
        removed = scores.new_empty(len(innovations), scores.shape[1])
        for columns, nearness in self._stretches(max(1, _BLOCK // weights.shape[1])):
            correlation = unit_weights.T @ _unit(scores[:, columns])
            taper = _above_noise(correlation, size)
            if nearness is not None:  # far from its place, an observation acts only where it is clearly correlated
                taper = taper.where(nearness.isnan(), nearness + (1 - nearness) * _beyond_chance(correlation, size))
            removed[:, columns] = whitened @ (weights.T @ scores[:, columns] * (1 - taper))
        return spectrum.shift(members, innovations, alpha) - self.prior.damped(self.prior.unmix(removed), _FAINT)

    def _stretches(self, width: int) -> Iterator[tuple[slice, Tensor | None]]:
        """Yield the parameters in stretches, each with its (observations, stretch) taper by distance if it has one."""
        done, places = 0, self.places
        for start, field in self.prior.field_blocks():
            if places is None or field.points.shape[1] != places.shape[1]:
                continue
            yield from ((slice(first, min(first + width, start)), None) for first in range(done, start, width))
            reach, done = (_REACH * field.length).to(places) if self.radius is None else self.radius, start
            for points in field.points.to(places).split(width):
                distance = torch.cdist(places / reach, points / reach, compute_mode="donot_use_mm_for_euclid_dist")
                yield slice(done, done + len(points)), _gaspari_cohn(distance)
                done += len(points)
        yield from ((slice(first, first + width), None) for first in range(done, self.prior.dimension, width))


def _unit(columns: Tensor) -> Tensor:
    return columns / columns.norm(dim=0).clamp_min(torch.finfo(columns.dtype).tiny)


def _beyond_chance(correlation: Tensor, members: int) -> Tensor:
    """Rise smoothly from 0 at two standard errors of a zero correlation to 1 at four."""
    full = min(1.0, 4 / math.sqrt(members))
    ramp = (2 * correlation.abs() / full - 1).clamp(0, 1)
    return ramp.square() * (3 - 2 * ramp)


def _above_noise(correlation: Tensor, members: int) -> Tensor:
    """Pass one half at two standard errors. It is gentler, as a field's correlations are often weak and wide."""
    strength = (correlation.square() * (members / 4)).square()
    return strength / (1 + strength)


def _gaspari_cohn(distance: Tensor) -> Tensor:
    """Gaspari and Cohn's piecewise rational taper, from 1 at a `distance` (any shape) of 0 to 0 at 1."""
    r = (2 * distance).clamp_max(2)
    near = 1 + r.square() * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (2 * r.square() + 4 * r - 1) / (24 * r.clamp_min(1))
    return near.where(r < 1, far)
