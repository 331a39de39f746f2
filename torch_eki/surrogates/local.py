"""A local polynomial from fewer points than it has coefficients, with an estimate of its own error.

Around a centre the model is taken to be a + u G + g(u) + e. The value a and the slopes G have a flat prior, so a
linear model is recovered exactly. g holds the quadratic and cubic terms under a ridge, which in kernel form is the
covariance t^2 + t^3 for the inner product t of two scaled offsets. e is independent between points: the Taylor
remainder, whose variance grows with the sixth power of the distance, plus the simulator's own roughness.
All outputs share the kernel, so a prediction is one weighted sum of the solves. Variances are in the kernel's
units; `innovations` gives their size in the outputs.
"""

import functools
import math

import torch
from torch import Tensor

_LENGTH = 2.5  # the latent distance at which the cubic terms are as large as the quadratic ones
_REMAINDER = 0.02  # its variance at that distance: small, so that far solves still count, but less than near ones
_ROUGHNESS_LEVELS = 5  # each costs a factorisation, and the fit changes slowly with the level
_ROUGHNESS_PENALTY = 0.7  # in log-likelihood a point, since roughness can mimic bending that the kernel misjudges
_FLATTEST = 0.01  # the least squared slope credited to a direction, as a share of the mean: a flat one can still bend
_MOST_UNDONE = 0.5  # a parabola has undone this share of its linear change where it turns back


def sensitivity_scaling(slopes: Tensor) -> Tensor:
    """Return a (d, d) matrix that stretches the directions in which (d, outputs) `slopes` are steep.

    A model bends most where it changes most. Half the weight goes to the parameters' own axes, along which
    many models bend, and half to the principal directions.
    """
    gram = slopes @ slopes.T
    gram = gram / gram.diagonal().mean().clamp_min(1e-300)
    values, vectors = torch.linalg.eigh(gram)
    metric = vectors * (values.clamp_min(0) + _FLATTEST).sqrt() @ vectors.T
    metric = metric + torch.diag((gram.diagonal() + _FLATTEST).sqrt())
    return torch.linalg.cholesky_ex(metric / metric.diagonal().mean()).L


class LocalFit:
    """The fit around one centre, for use on one ensemble.

    Args:
        offsets: (points, d) solved points less the centre, nearest first, spanning all d directions.
        residuals: (points, observations) their whitened residuals.
        members: (members, d) the ensemble less the centre.
        scaling: (d, d) from `sensitivity_scaling`.

    Attributes:
        center_weights: (points,) the `weights` at the centre.
        slopes: (d, observations) of the residuals.
        innovations: (points - d - 1, observations) what no linear model explains, scaled to unit kernel variance.
        value_variance: The variance of the error at the centre.
        slope_variance: The mean variance of the error that the slopes give the members.
    """

    def __init__(self, offsets: Tensor, residuals: Tensor, members: Tensor, scaling: Tensor) -> None:
        self._scaling, self._members = scaling / _LENGTH, members
        self._points = offsets @ self._scaling
        n, linear = len(offsets), offsets.shape[1] + 1
        kernel = _kernel(self._points, self._points)
        diagonal = kernel.diagonal().add_(_remainder(self._points))

        # One fit for each level of roughness, from none to speak of up to as much as the farthest point bends.
        levels = _ROUGHNESS_LEVELS if n > linear + 4 else 1
        least = 1e-6 * (members @ self._scaling).norm(dim=1).pow(4).mean() + 1e-40
        steps = torch.arange(levels, dtype=least.dtype, device=least.device) / _ROUGHNESS_LEVELS
        roughness = least * (diagonal.max() / least).clamp_min(1) ** steps
        added = torch.add(roughness[:, None], diagonal, alpha=1e-10)
        covariance, weights = kernel + torch.diag_embed(added), (diagonal + added).rsqrt().unsqueeze(2)
        q, r = torch.linalg.qr(weights * _with_ones(offsets), mode="complete")
        # The last rows are the combinations of solves in which a and G cancel.
        first, last = (weights * q).mT.split([linear, n - linear], 1)
        factor = torch.linalg.cholesky_ex(last.bmm(covariance).bmm(last.mT)).L
        contrasts = torch.linalg.solve_triangular(factor, last, upper=False)
        innovations = contrasts @ residuals

        fits = [first, covariance, contrasts, innovations, r[:, :linear], roughness]
        if levels > 1:
            pivots = torch.cat([factor.diagonal(dim1=1, dim2=2), r.diagonal(dim1=1, dim2=2), 1 / weights[..., 0]], 1)
            # Minus the restricted log-likelihood, with the overall size maximised out.
            score = (innovations.norm(dim=(1, 2)) + 1e-300).log() + _ROUGHNESS_PENALTY * (roughness > least)
            score = pivots.abs().log().sum(1).add(score, alpha=n - linear)
            best = score.nan_to_num(torch.inf).argmin(0, keepdim=True)  # a tensor, for which no GPU has to wait
            fits = [part.index_select(0, best) for part in fits]
        first, covariance, self._contrasts, self.innovations, r, self._roughness = (part[0] for part in fits)

        estimator = first.addmm(first @ covariance @ self._contrasts.T, self._contrasts, alpha=-1)
        self._linear = torch.linalg.solve_triangular(r, estimator, upper=True)
        self._linear_covariance = self._linear @ covariance @ self._linear.T
        self._spread = members.T @ members / len(members)
        self.center_weights, self.slopes = self._linear[0], self._linear[1:] @ residuals
        self.value_variance = self._linear_covariance[0, 0]
        self.slope_variance = (self._spread * self._linear_covariance[1:, 1:]).sum()

    def weights(self, offsets: Tensor, bending: float = 1.0) -> Tensor:
        """Return the (queries, points) weights of the solves in the predictions at (queries, d) `offsets`.

        `bending` is a factor on the nonlinear terms. Far out they would turn a model that levels off back on itself,
        and strand a member at a fit that is not there. So they may undo only a share of the linear change.
        """
        nonlinear = _kernel(offsets @ self._scaling, self._points) @ self._contrasts.T
        columns = self.slopes.T
        undone = -(nonlinear @ (self.innovations @ columns) * offsets).sum(1, keepdim=True)
        allowed = _MOST_UNDONE * (offsets @ (self.slopes @ columns) * offsets).sum(1, keepdim=True).abs()
        nonlinear = nonlinear * (allowed / undone).masked_fill_(undone <= allowed, 1)
        return (_with_ones(offsets) @ self._linear).addmm_(nonlinear, self._contrasts, alpha=bending)

    def error(self, variance: Tensor, regularization: float) -> float:
        """Return the size of an error of a 0-d kernel `variance`, as a Kalman step would feel it.

        That is its norm under the step's noise, `regularization` I, plus the spread of the linear predictions.
        """
        spread = self._predicted_spread
        noise = torch.eye(spread.shape[1], dtype=spread.dtype, device=spread.device)
        basis = torch.linalg.qr(torch.cat([spread, noise * (regularization * len(self._members)) ** 0.5])).Q
        norms = [self.innovations.norm(), (self.innovations @ basis[: len(spread)]).norm(), variance]
        whole, explained, size = torch.stack(norms).tolist()
        left = max(whole * whole - explained * explained, 0)
        return math.sqrt(max(size, 0) * left / (regularization * len(self.innovations)))

    @functools.cached_property
    def _predicted_spread(self) -> Tensor:
        """(observations, rank) columns with the same outer products as the members' linear predictions."""
        return (torch.linalg.qr(self._members, mode="r").R @ self.slopes).T

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        """Pick, one by one, the `count` of (candidates, d) offsets whose solves most reduce `slope_variance`."""
        scaled, linear = candidates @ self._scaling, _with_ones(candidates).T
        cross = _kernel(self._points, scaled)
        fitted, bent = self._linear @ cross, self._contrasts @ cross
        # Covariances of the candidates' errors with the errors of a and G, and with each other.
        shared = self._linear_covariance @ linear - fitted
        own = _remainder(scaled) + self._roughness
        if count == 1:  # the covariances between candidates are not needed
            variance = (linear * (shared - fitted)).sum(0) - bent.square().sum(0) + _bending(scaled.square().sum(1))
            return candidates[self._gains(shared[1:], variance.clamp_min(0) + own).argmax(0, keepdim=True)]
        mutual = linear.T @ shared - fitted.T @ linear - bent.T @ bent + _kernel(scaled, scaled)
        shared, picked = shared[1:], []
        available = torch.ones_like(own)
        for _ in range(count):
            variance = mutual.diagonal().clamp_min(0) + own
            best = torch.where(available > 0, self._gains(shared, variance), -1).argmax(0, keepdim=True)
            update = mutual[best] / variance[best]
            shared, mutual = shared - shared[:, best] * update, mutual - mutual[:, best] * update
            available = available.index_fill(0, best, 0)
            picked.append(best)
        return candidates[torch.cat(picked)]

    def _gains(self, shared: Tensor, variance: Tensor) -> Tensor:
        """Return the fall in `slope_variance` from errors of (n,) `variance` and (d, n) covariance with the slopes."""
        return ((shared * (self._spread @ shared)).sum(0) / variance).nan_to_num()


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    return _bending(first @ second.T)


def _bending(inner: Tensor) -> Tensor:
    return inner.square() * (1 + inner)


def _remainder(points: Tensor) -> Tensor:
    return _REMAINDER * points.norm(dim=1) ** 6


def _with_ones(offsets: Tensor) -> Tensor:
    return torch.nn.functional.pad(offsets, (1, 0), value=1.0)
