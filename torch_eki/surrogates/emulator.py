"""Kriging around a posterior, with the settings that best predict the solves left out."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.priors.physical import jacobians
from ..problem.priors.prior import Prior
from ..sampling.gaussian import Gaussian
from .kernel import KernelFit

Choice = dict[str, int]  # an index into each of OPTIONS
# Each is in order, so that a choice can move to a neighbour.
OPTIONS: dict[str, tuple[float, ...]] = {
    "physical": (False, True),  # models are often nearly linear in their own units, and not in latent ones
    "whitening": (0.0, 0.25, 0.5, 1.0),  # the kernel's metric, from the prior's to the posterior's
    "length": (0.3, 1.0, 3.0, 10.0, 30.0),  # in radii of the cloud
    "smoothness": (2.5, 4.5),
    "nugget": (1e-14, 1e-11, 1e-8, 1e-6, 1e-4, 1e-2, 1.0),  # from a smooth model to a rough one
    # Solves from far away teach the shape of a gentle model, and spoil the fit of a steep one.
    "reach": (2.0, 5.0, 15.0),  # how far from the cloud a solve may lie, in its radii
    "ceiling": (20.0, 100.0, 1e3, math.inf),  # how far its cost may lie above a typical draw's
}
FIRST_CHOICE = {"physical": 0, "whitening": 1, "length": 2, "smoothness": 0, "nugget": 0, "reach": 1, "ceiling": 2}
_LONG = {"whitening": 2, "length": 4, "smoothness": 0, "nugget": 2, "ceiling": 0}
_MOST_TRIALS = 40  # fits; each costs the cube of the solves
_FIRST_TRIALS = 14  # in which every nugget is tried, since the error is flat in it until it meets the model's noise
_HARMLESS = 0.02  # an error, in units of the noise, below which choices are equally good
_BETTER = 0.005  # in the score, which is 1 % of the error; a smaller gain is rounding
_FAR = 1e6  # kernel lengths, at which a point that overflowed is put


class Emulator:
    """Fit (n, k) `values` at (n, parameters) `latent` points, for use where the `cloud` lies.

    Args:
        judged: (n,) booleans for the points whose leave-one-out errors choose the settings.
        distances: (n,) from the cloud, in its radii. The default measures them, and keeps every judged point.
        excess: (n,) how far each point's cost lies above a typical draw's. A higher one makes its error matter less.
        needed: (n,) booleans for the points that no excess leaves out.
        whiten: Brings (rows, k) errors to unit noise.
        trend: Maps (rows, parameters) latent points to (rows, k) values, such as a coarse model's. The kernel then
            fits only what it misses.
        start: The settings from which the choosing starts.

    Attributes:
        rows: (n,) booleans for the points in the fit.
    """

    def __init__(
        self,
        prior: Prior,
        cloud: Gaussian,
        latent: Tensor,
        values: Tensor,
        judged: Tensor,
        *,
        distances: Tensor | None = None,
        excess: Tensor | None = None,
        needed: Tensor | None = None,
        whiten: Callable[[Tensor], Tensor] = lambda errors: errors,
        trend: Callable[[Tensor], Tensor] | None = None,
        start: Choice = FIRST_CHOICE,
    ) -> None:
        self.prior, self.cloud, self.trend, self.choice = prior, cloud, trend, start
        self._latent, self._values = latent, values if trend is None else values - trend(latent)
        self._judged, self._whiten = judged, whiten
        self._distances = radii(cloud, latent).masked_fill(judged, 0) if distances is None else distances
        self._excess = torch.zeros_like(self._distances) if excess is None else excess
        self._needed = judged if needed is None else needed
        # Physical units are rescaled so that they agree with latent ones at the cloud's centre.
        self._origin = prior.to_physical(cloud.mean[None])
        self._rescale = torch.linalg.inv_ex(jacobians(prior, cloud.mean[None])[0]).inverse
        if judged.any():
            self._choose()
        self.rows, self._kernel = self._rows(self.choice), self._fit(self.choice, self._values)

    def __call__(self, points: Tensor) -> Tensor:
        """Map (rows, parameters) latent `points` to (rows, k) values."""
        values = self._kernel(self._features(points, self.choice))
        return values if self.trend is None else values + self.trend(points)

    def left_out(self) -> Tensor:
        """Return the (judged, k) errors at the judged points, each of a fit without that point."""
        return self._errors(self._kernel, self.choice)

    def least_known(self, points: Tensor, counts: list[tuple[slice, int]]) -> list[int]:
        """Choose rows of (n, parameters) latent `points`, as `KernelFit.least_known` does."""
        return self._kernel.least_known(self._features(points, self.choice), counts)

    def weights(self, points: Tensor) -> Tensor:
        """Return the (rows, fitted) weights of the fitted points' values, at (rows, parameters) latent `points`."""
        units = torch.diag(self.rows.double())[:, self.rows]
        return self._fit(self.choice, units)(self._features(points, self.choice))

    def _features(self, latent: Tensor, choice: Choice) -> Tensor:
        """Map (n, parameters) `latent` points to the kernel's coordinates."""
        offsets = latent - self.cloud.mean
        if OPTIONS["physical"][choice["physical"]]:
            offsets = (self.prior.to_physical(latent) - self._origin) @ self._rescale
        scales = self.cloud.spreads ** OPTIONS["whitening"][choice["whitening"]]
        unit = OPTIONS["length"][choice["length"]] * (self.cloud.spreads / scales).norm()
        return (offsets @ (self.cloud.directions / (scales * unit))).nan_to_num(_FAR).clamp(-_FAR, _FAR)

    def _rows(self, choice: Choice) -> Tensor:
        reach, ceiling = (OPTIONS[name][choice[name]] for name in ("reach", "ceiling"))
        return (self._distances <= reach) & ((self._excess <= ceiling) | self._needed)

    def _fit(self, choice: Choice, values: Tensor) -> KernelFit:
        rows = self._rows(choice)
        smoothness, nugget = (OPTIONS[name][choice[name]] for name in ("smoothness", "nugget"))
        return KernelFit(self._features(self._latent[rows], choice), values[rows], smoothness, nugget)

    def _errors(self, fit: KernelFit, choice: Choice) -> Tensor:
        rows = self._rows(choice)
        errors = self._values[self._judged] - fit(self._features(self._latent[self._judged], choice))
        errors[rows[self._judged]] = fit.left_out(self._judged[rows])
        return errors

    def _score(self, choice: Choice) -> float:
        """Return the logarithm of the mean root of the errors, which one wild error does not rule."""
        errors = self._whiten(self._errors(self._fit(choice, self._values), choice))
        # Off the posterior, an error matters only beside the distance to it.
        squares = errors.square().sum(1) / (1 + self._excess[self._judged])
        score = float((squares + _HARMLESS**2).pow(0.25).mean().log())
        return score if math.isfinite(score) else math.inf

    def _choose(self) -> None:
        """Move one setting at a time to a neighbour, for as long as that helps."""
        scores: dict[tuple[int, ...], float] = {}

        def score(choice: Choice) -> float:
            if (key := tuple(choice.values())) not in scores:
                scores[key] = self._score(choice) if len(scores) < _MOST_TRIALS else math.inf
            return scores[key]

        # Length and nugget must change together, so single moves get stuck. A long kernel is always given a chance.
        restarts = (self.choice | _LONG | {"physical": physical} for physical in (0, 1))
        self.choice, before = min((self.choice, *restarts), key=score), None
        while before != self.choice:
            before = self.choice
            for name, values in OPTIONS.items():
                index, everywhere = self.choice[name], name == "nugget" and len(scores) < _FIRST_TRIALS
                tried = range(len(values)) if everywhere else (index - 1, index + 1)
                for other in (self.choice | {name: i} for i in tried if 0 <= i < len(values)):
                    if score(other) < score(self.choice) - _BETTER:
                        self.choice = other


def radii(cloud: Gaussian, latent: Tensor) -> Tensor:
    """Return the (n,) distances of (n, parameters) `latent` points from the `cloud`, in its root-mean-square radius."""
    return (latent - cloud.mean).norm(dim=1) / cloud.spreads.norm()
