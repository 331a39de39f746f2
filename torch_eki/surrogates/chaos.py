"""Polynomial chaos expansions."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..arguments import check_integer, check_rows
from ..problem import labels
from ..problem.priors.prior import Prior, PriorLike
from ..storage import files
from ..storage.fingerprint import matches
from . import least_squares
from .basis import Basis, term_count

_FITTED = ("coefficients", "design", "design_residuals", "design_variance")


class PolynomialChaos(nn.Module):
    """A total-degree polynomial surrogate, orthonormal under the prior. It takes and gives physical units.

    Uniform parameters get Legendre polynomials. All others get Hermite polynomials of their standard-normal
    latent variable, which for a log-normal parameter is its standardised logarithm.

    Attributes:
        terms: The size of the basis.
        coefficients: (terms, outputs), in the order of `multi_index`.
    """

    coefficients: Tensor
    design: Tensor
    design_residuals: Tensor
    design_variance: Tensor
    design_degree: Tensor

    def __init__(self, prior: PriorLike, degree: int = 2) -> None:
        super().__init__()
        check_integer("degree", degree, 0)
        self.prior = Prior(prior)
        self.degree = int(degree)
        self.terms = term_count(self.prior.dimension, self.degree)
        device = self.prior.uniform.device
        least_squares.check_memory(self.terms, 1, device)
        self.basis = Basis(self.prior.uniform, self.degree)
        for name in _FITTED:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64, device=device))
        self.register_buffer("design_degree", torch.tensor(self.degree, device=device))

    @property
    def multi_index(self) -> Tensor:
        """(terms, parameters) the order of each parameter in each term, by rising total degree."""
        return self.basis.multi_index

    def forward(self, parameters: Tensor) -> Tensor:
        """Map (members, parameters) to (members, outputs)."""
        check_rows("parameters", parameters, self.prior.dimension, "a parameter")
        return (self.basis(self.prior.standardize(parameters)) @ self._fitted()).to(parameters.dtype)

    def fit(self, parameters: Tensor, outputs: Tensor) -> Self:
        """Fit (points, outputs) `outputs` at (points, parameters) by Christoffel-weighted least squares.

        The module moves to the device of `parameters`. Twice as many points as `terms` is the usual number.
        The columns of a table of parameters are matched with the prior's names.
        """
        if isinstance(parameters, Tensor):
            self.to(parameters.device)
        return self._add(None, parameters, outputs, self.degree)

    def correct(self, parameters: Tensor, outputs: Tensor, degree: int | None = None) -> Self:
        """Add a polynomial of `degree` fitted to the error at (points, parameters) with (points, outputs)."""
        degree = self.degree if degree is None else degree
        check_integer("degree", degree, 0)
        if degree > self.degree:
            raise ValueError(f"A correction's degree must be at most the surrogate's, {self.degree}, got {degree}.")
        return self._add(self._fitted().double(), parameters, outputs, degree)

    def mean(self) -> Tensor:
        """Return the (outputs,) mean under the prior."""
        return self._fitted()[0].clone()

    def variance(self) -> Tensor:
        """Return the (outputs,) variance under the prior."""
        return self._fitted()[1:].square().sum(0)

    def sobol_first(self) -> Tensor:
        """Return (parameters, outputs) shares of the variance due to each parameter alone."""
        present = self.multi_index > 0
        return self._variance_shares(present & (present.sum(1, keepdim=True) == 1))

    def sobol_total(self) -> Tensor:
        """Return (parameters, outputs) shares of the variance in which each parameter has a part."""
        return self._variance_shares(self.multi_index > 0)

    def leave_one_out_error(self) -> Tensor:
        """Return (outputs,) mean squared leave-one-out errors of the last fit or correction, over the variance."""
        self._fitted()
        matrix, _, _ = self._weighted_matrix(self.design.double(), int(self.design_degree))
        if len(matrix) == matrix.shape[1]:
            raise ValueError(f"Leaving one out needs more points than the {len(matrix)} terms. Fit more points.")
        leverage = torch.linalg.qr(matrix).Q.square().sum(1, keepdim=True)
        errors = (self.design_residuals / (1 - leverage).to(self.design.dtype)).square().mean(0)
        return torch.where(self.design_variance > 0, errors / self.design_variance, 0)

    def save(self, path: files.PathLike) -> None:
        """Write the fitted surrogate to a file."""
        self._fitted()
        fitted = {name: getattr(self, name) for name in (*_FITTED, "design_degree")}
        files.save(path, "surrogate", {"degree": self.degree, "prior": self.prior.signature(), "fitted": fitted})

    @classmethod
    def load(cls, path: files.PathLike, prior: PriorLike) -> Self:
        """Read a file from `save`. `prior` must be the one that the surrogate was fitted under."""
        content = files.load(path, "surrogate")
        surrogate = cls(prior, content["degree"])
        if not matches(content["prior"], surrogate.prior.signature(), single=True):
            raise ValueError(f"The surrogate in {path} was fitted under another prior. Pass that one, or fit anew.")
        surrogate.load_state_dict(surrogate.state_dict() | content["fitted"])
        return surrogate

    def _fitted(self) -> Tensor:
        if self.coefficients.ndim != 2:
            raise ValueError("Expected a fitted surrogate, got a new one. Call fit(parameters, outputs) first.")
        return self.coefficients

    @torch.no_grad()
    def _add(self, base: Tensor | None, parameters: Tensor, outputs: Tensor, degree: int) -> Self:
        """Set the coefficients to (terms, outputs) `base` plus a fit, in float64, to what `base` leaves over."""
        x, y = self._training_data(parameters, outputs, base)
        # Fitting the difference from one row makes a constant output exactly constant.
        errors = y if base is None else (y - self.basis(x) @ base).nan_to_num()
        offset = errors[0]
        matrix, roots, frame = self._weighted_matrix(x, degree)
        targets = roots * (errors - offset)
        single = getattr(parameters, "dtype", None) == torch.float32
        change = least_squares.solve(matrix, targets, torch.finfo(torch.float32 if single else x.dtype).eps)
        residuals = (targets - matrix @ change) / roots
        if frame is not None:
            change = self.basis.from_frame(change, degree, *frame)
        total = y.new_zeros(self.terms, y.shape[1]) if base is None else base.clone()
        total[: len(change)] += change
        total[0] += offset
        for name, value in zip(_FITTED, (total, x, residuals, y.var(0, correction=0)), strict=True):
            setattr(self, name, value.to(self.basis.recurrence.dtype))
        self.design_degree = torch.full_like(self.design_degree, degree)
        return self

    def _training_data(self, parameters: Tensor, outputs: Tensor, base: Tensor | None) -> tuple[Tensor, Tensor]:
        x, y = labels.aligned_solves("", parameters, outputs, self.prior.names)
        x, y = x.to(self.coefficients.device), y.to(self.coefficients.device)
        check_rows("parameters", x, self.prior.dimension, "a parameter")
        if y.ndim != 2 or len(y) != len(x) or not len(x) or (base is not None and y.shape[1] != base.shape[1]):
            expected = f"({len(x) or 'points'}, {'outputs' if base is None else base.shape[1]})"
            raise ValueError(f"outputs must have shape {expected}, one row a point, got {tuple(y.shape)}.")
        x = self.prior.standardize(x).double()
        if not (x.isfinite().all() & y.isfinite().all()):
            raise ValueError(
                "Expected finite outputs and parameters inside the prior's support, got NaN, infinity or a "
                "point outside. Drop those rows."
            )
        return x, y

    def _weighted_matrix(self, x: Tensor, degree: int) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor] | None]:
        """Return the weighted design matrix at (points, parameters) `x`, the weights' roots and its frame.

        The prior's basis is nearly dependent on a small or distant cloud. There the same polynomials, with the
        same weights, are written in variables centred and scaled to the cloud.
        """
        values = self.basis(x, degree)
        weights = least_squares.christoffel_weights(values)
        roots = (weights / weights.max()).sqrt()[:, None]
        center, scale = x.mean(0), x.std(0, correction=0) / self.basis.recurrence[1]
        if ((center.abs() < 1) & (scale > 0.5) & (scale < 2)).all():
            return values * roots, roots, None
        scale = torch.where(scale > 1e-14 * center.abs(), scale, 1)  # a constant must show as rank deficiency
        return self.basis((x - center) / scale, degree) * roots, roots, (center, scale)

    def _variance_shares(self, selected: Tensor) -> Tensor:
        """Sum the variance of the (terms, parameters) `selected` terms. A constant output gives zeros."""
        if self.prior.correlated:
            raise ValueError("Sobol indices need independent parameters, got a correlated MultivariateNormal prior.")
        variance = self.variance()
        return torch.where(variance > 0, selected.T.to(variance) @ self.coefficients.square() / variance, 0)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # The numbers of outputs and points are known only from the state.
        for name in _FITTED:
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        if self.coefficients.ndim == 2 and len(self.coefficients) != self.terms:
            self.coefficients = self.coefficients.new_empty(self.terms, 0)  # torch then reports the mismatch
        self.design_degree = self.design_degree.clone()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
