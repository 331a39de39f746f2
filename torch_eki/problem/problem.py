"""What is unknown, and what was measured."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import as_device, check_flag, check_integer, check_number, check_precision
from . import labels
from .noise import old_pickles
from .noise.base import NoiseModel
from .noise.noise import Noise
from .noise.parser import noise_from
from .noise.rows import Rows
from .places import observation_places
from .priors.prior import Prior, PriorLike


class InverseProblem:
    """Find parameters with observations = forward(parameters) + noise.

    Args:
        forward: Maps a (members, parameters) tensor to (members, observations), in physical units.
            A row with NaN or infinity is a failed solve. None if you run the model through `AskTell`.
        prior: A torch distribution, or a list or named mapping of them.
        observations: (observations,) tensor, array or list; NaN means missing. With more dimensions,
            `forward` may return (members, *observations.shape). If they have pandas or xarray labels, so may the
            outputs and the noise, which are then matched with them.
        noise_std: A number, one a column or an observation, or a share such as "5% + 0.1". For an unknown level,
            "estimate" or its prior. A vector prior, a list or a named mapping gives each column its own.
        noise_cov: An (observations, observations) covariance, in place of `noise_std`.
        noise: Any noise model, such as `NormalNoise` or `CountNoise`, in place of those two short forms.
        noise_level: The norm of the whitened noise, if known. The default is sqrt(observations present).
        noise_model: "normal"; "lognormal", where `noise_std` is that of the logarithm; or "student_t", where it is
            the scale of a law with `noise_dof` degrees of freedom.
        batch_size: The most rows that a batched `forward` is given at once.
        algebra_device: Where the ensemble, the surrogate and the result live, if not on the model's device.
            "cpu" leaves only the model on a GPU.
        keywords: Give every model the parameters by name, each as (members, *shape), and not as one flat tensor.
        low_fidelity: A cheaper model of the same parameters and outputs, of any kind.
        low_fidelity_cost: What one of its solves costs, in solves of `forward`.
        places: (*observations.shape, dimensions) where each was measured, in a field's coordinates, for localization
            by distance. A row of NaN has no place.

    The model's dtype and device are those of its weights if it is a module with some, else those of `observations`
    if it is a floating-point tensor, else those of the module's buffers, else float64 on the CPU.
    """

    # Pickles of earlier releases lack these.
    keywords = False
    places: Tensor | None = None
    low_fidelity: Callable[..., Any] | None = None
    low_fidelity_cost = 0.01
    place: Callable[[int], str] | None = None  # names the observation with a flat index, as by its line in a file

    def __init__(
        self,
        forward: Callable[..., Any] | None,
        prior: PriorLike,
        observations: Any,
        noise_std: Any = None,
        noise_cov: Any = None,
        *,
        noise: NoiseModel | Mapping[str, Any] | None = None,
        noise_level: float | None = None,
        batch_size: int | None = None,
        noise_model: str = "normal",
        noise_dof: float = 4.0,
        algebra_device: torch.device | str | None = None,
        keywords: bool = False,
        low_fidelity: Callable[..., Any] | None = None,
        low_fidelity_cost: float = 0.01,
        places: Any = None,
    ) -> None:
        for name, model in (("forward", forward), ("low_fidelity", low_fidelity)):
            if model is not None and not callable(model):
                raise TypeError(f"{name} must be a callable or an nn.Module, got {type(model).__name__}.")
        check_flag("keywords", keywords)
        check_number("low_fidelity_cost", low_fidelity_cost, 0, 1, "[]")
        if noise_level is not None:
            check_number("noise_level", noise_level)
        if batch_size is not None:
            check_integer("batch_size", batch_size, 1)
        self.forward, self.batch_size, self.keywords = forward, batch_size, keywords
        self.low_fidelity, self.low_fidelity_cost = low_fidelity, float(low_fidelity_cost)
        self.dtype, self.model_device = placement(observations, forward)
        self.device = self.model_device if algebra_device is None else as_device("algebra_device", algebra_device)
        self.prior = Prior(prior).to(self.device)

        values, self.axes = labels.read("observations", observations, self.device)
        present = ~values.isnan()
        if values.isinf().any():
            raise ValueError("observations must be finite, got infinity. Mark a missing value with NaN.")
        if not present.any():
            raise ValueError(f"observations must hold a number, got {values.numel()} values and all missing.")
        self.shape = values.shape
        self.places = observation_places(places, self.prior, self.shape, self.device)
        self.observations = values.flatten()
        kind = noise_from(noise, noise_std, noise_cov, noise_model, noise_dof)
        self.noise = Noise(kind, Rows(values, self.axes, kind.groups))
        self._present = None if present.all() else present.flatten().nonzero()[:, 0]
        self.observed_count = len(self.noise.rows.data)
        self.noise_level = math.sqrt(self.observed_count) if noise_level is None else float(noise_level)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases lack these two.
        vars(self).update({"model_device": state["device"], "axes": tuple(map(labels.Axis, state["shape"]))} | state)
        if "kind" not in vars(self.noise):
            self.noise = old_pickles.rebuilt(self.noise, self.observations.view(self.shape), self.axes)

    @property
    def present(self) -> Tensor:
        """(observed_count,) the flat indices of the observations that are not missing."""
        return self.observed(torch.arange(len(self.observations), device=self.device))

    def observed(self, outputs: Tensor) -> Tensor:
        """Drop the columns of (..., observations) `outputs` whose observation is missing."""
        return outputs if self._present is None else outputs.index_select(-1, self._present)

    def residuals(self, outputs: Tensor) -> Tensor:
        """Return the data less (members, observations) `outputs`, whitened by what is fixed of the noise."""
        return self.noise.whiten_(self.noise.difference(self.observed(outputs)))

    def misfit(self, outputs: Tensor) -> float:
        """Return the norm of the whitened residual of (observations,) `outputs`."""
        return float(self.residuals(outputs[None]).norm())

    def describe(self, index: int) -> str:
        """Name the observation with a flat `index`, which is present."""
        return self.place(index) if self.place else self.noise.rows.describe(int((self.present < index).sum()))

    def point(self, parameters: Tensor) -> str:
        """Write the first of (parameters,) physical values with their names."""
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.prior.names[:10], parameters.tolist(), strict=False))

    def physical(self, latent: Tensor) -> Tensor:
        """Return what the model is given for (members, parameters) latent variables."""
        return self.prior.to_physical(latent, self.dtype)


def placement(observations: Any, forward: Any) -> tuple[torch.dtype, torch.device]:
    """Return the dtype and device of a model's inputs: those of its weights, or else of the `observations`."""
    weights, buffers = ([*forward.parameters()], [*forward.buffers()]) if isinstance(forward, nn.Module) else ([], [])
    # Layers with weights take only their own dtype, while our modules follow their input.
    fixed = weights if len({t.dtype for t in weights + buffers if t.is_floating_point()}) == 1 else []
    for tensor in [*fixed, observations, *weights, *buffers]:
        if isinstance(tensor, Tensor) and tensor.is_floating_point():
            check_precision("The observations and the model", tensor)
            return tensor.dtype, tensor.device
    return torch.float64, observations.device if isinstance(observations, Tensor) else torch.device("cpu")
