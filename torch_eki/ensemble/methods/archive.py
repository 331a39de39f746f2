"""The true solves that LocalPC has, and the directions in which it explores."""

import torch
from torch import Tensor

from ...problem.problem import InverseProblem
from ...solving.kept import usable_solves
from ...solving.screen import ordinary_limit
from ...surrogates.local import LocalFit

_MAX_DIRECTIONS = 2000
# A fit's cost is cubic in its points, so it takes only the nearest: one a direction, and a few for each quadratic term.
_POINTS_PER_TERM, _FEWEST_POINTS, _MOST_POINTS = 4, 80, 300


class Archive:
    """Every solve that succeeded.

    Args:
        members: (members, parameters) the first latent ensemble.
        confined: Whether the rule keeps the ensemble in the span of `members`. Only that is then explored.

    Attributes:
        latent: (solves, parameters).
        outputs: (solves, observations).
    """

    def __init__(self, problem: InverseProblem, members: Tensor, confined: bool) -> None:
        self.problem = problem
        self.latent = members.new_zeros(0, members.shape[1])
        self.outputs = members.new_zeros(0, len(problem.observations))
        few = confined and len(members) <= members.shape[1]
        self.directions = len(members) - 1 if few else members.shape[1]
        if self.directions > _MAX_DIRECTIONS:
            raise ValueError(
                f"LocalPC explores at most {_MAX_DIRECTIONS} directions, got {self.directions}. Use Direct, or "
                "fewer members than parameters without localization."
            )
        terms = self.directions * (self.directions + 1) // 2
        self._used = self.directions + min(_MOST_POINTS, max(_FEWEST_POINTS, _POINTS_PER_TERM * terms))
        self._basis = torch.linalg.qr((members[1:] - members[0]).T).Q if few else None

    def __len__(self) -> int:
        return len(self.latent)

    def add(self, latent: Tensor, outputs: Tensor) -> None:
        """Keep (n, parameters) `latent` points and their (n, observations) `outputs`."""
        self.latent, self.outputs = torch.cat([self.latent, latent]), torch.cat([self.outputs, outputs])

    def add_earlier(self, parameters: Tensor, outputs: Tensor) -> None:
        """Keep the usable ones of another run's (n, parameters) physical points and (n, observations) outputs."""
        latent, outputs = usable_solves(self.problem, (parameters, outputs))
        misfits = self.problem.residuals(outputs).norm(dim=1)
        ordinary = misfits <= ordinary_limit(misfits.tolist(), self.problem.observed_count)
        self.add(latent[ordinary], outputs[ordinary])

    def project(self, offsets: Tensor) -> Tensor:
        """Map (n, parameters) `offsets` to (n, directions)."""
        return offsets if self._basis is None else offsets @ self._basis

    def lift(self, offsets: Tensor) -> Tensor:
        """Map (n, directions) `offsets` to (n, parameters)."""
        return offsets if self._basis is None else offsets @ self._basis.T

    def unseen(self) -> Tensor:
        """Return (n, parameters) orthonormal directions along which the solved points barely differ."""
        if len(self) < 2:
            return self.lift(torch.eye(self.directions, dtype=self.latent.dtype, device=self.latent.device))
        offsets = self.project(self.latent - self.latent.mean(0))
        values, vectors = torch.linalg.eigh(offsets.T @ offsets)
        return self.lift(vectors.T[values < 1e-3 / self.directions])

    def fit(self, center: Tensor, members: Tensor, scaling: Tensor) -> tuple[LocalFit, Tensor]:
        """Fit around a (parameters,) `center`, for (members, parameters), with a (directions, directions) `scaling`.

        Returns the fit and the (points, observations) outputs that its weights apply to.
        """
        offsets = self.project(self.latent - center)
        nearest = (offsets @ scaling).norm(dim=1).argsort(stable=True)[: self._used]
        outputs = self.outputs[nearest]
        fit = LocalFit(offsets[nearest], self.problem.residuals(outputs), self.project(members - center), scaling)
        return fit, outputs
