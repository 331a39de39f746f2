"""The one way from what a user states, in Python or in YAML, to a noise model."""

import difflib
import inspect
from collections.abc import Mapping
from typing import Any

from ...arguments import check_number
from .base import NoiseModel
from .censored import Censored
from .counts import CountNoise
from .covariance import CovarianceNoise
from .lognormal import LogNormalNoise
from .normal import NormalNoise
from .scaled import ScaledNoise
from .student import StudentNoise

KINDS: dict[str, type[NoiseModel]] = {
    "normal": NormalNoise,
    "lognormal": LogNormalNoise,
    "student_t": StudentNoise,
    "count": CountNoise,
}
MODELS = ("normal", "lognormal", "student_t")  # those that noise_model takes


def noise_from(noise: Any, std: Any = None, cov: Any = None, model: Any = "normal", dof: Any = 4.0) -> NoiseModel:
    """Return the noise that `InverseProblem`'s noise, noise_std, noise_cov, noise_model and noise_dof state.

    Args:
        noise: A `NoiseModel`, or a mapping with its "kind", that kind's arguments, and the masks "below" and "above".
    """
    given = [name for name, value in (("noise", noise), ("noise_std", std), ("noise_cov", cov)) if value is not None]
    if not given:
        raise ValueError(
            "Give exactly one of noise_std and noise_cov, or a noise model as noise, got neither. "
            'If you do not know the noise, pass noise_std="estimate".'
        )
    if len(given) > 1:
        raise ValueError(f"Give exactly one of {' and '.join(given)}, got {'both' if len(given) == 2 else 'all'}.")
    if isinstance(std, NoiseModel):
        noise = std
    if noise is None:
        return _short_form(std, cov, model, dof)
    if model != "normal":
        raise ValueError(f"noise states its own kind, got noise_model={model!r} too. Leave that out.")
    if isinstance(noise, Mapping):
        return _from_mapping(noise)
    if not isinstance(noise, NoiseModel):
        raise TypeError(
            f"noise must be a noise model such as torch_eki.NormalNoise(0.1), got {noise!r:.80}. "
            "For a plain size, use noise_std."
        )
    return noise


def _short_form(std: Any, cov: Any, model: Any, dof: Any) -> NoiseModel:
    if not isinstance(model, str) or model not in MODELS:
        advice = " For counts, pass noise=torch_eki.CountNoise()." if str(model).lower() in ("poisson", "count") else ""
        raise ValueError(f"noise_model must be one of {', '.join(MODELS)}, got {model!r}.{advice}")
    check_number("noise_dof", dof)
    if cov is not None:
        if model == "student_t":
            raise ValueError("Student-t noise must be independent, got noise_cov. Give noise_std.")
        return CovarianceNoise(cov, model == "lognormal")
    noise: ScaledNoise = LogNormalNoise(std) if model == "lognormal" else NormalNoise(std)
    noise = StudentNoise(std, dof=dof) if model == "student_t" else noise
    noise.short_form = True
    return noise


def _from_mapping(given: Mapping[str, Any]) -> NoiseModel:
    options = {key: value for key, value in given.items() if value is not None}
    name, masks = options.pop("kind", "normal"), {side: options.pop(side, None) for side in ("below", "above")}
    if not isinstance(name, str) or name not in KINDS:
        raise ValueError(f"The kind of noise must be one of {', '.join(KINDS)}, got {name!r}.")
    allowed = list(inspect.signature(KINDS[name]).parameters)
    if strange := [key for key in options if key not in allowed]:
        nearest = difflib.get_close_matches(str(strange[0]), allowed, 1)
        advice = f" Did you mean {nearest[0]}?" if nearest else ""
        raise ValueError(f"{name} noise takes {', '.join(allowed)}, got {strange[0]!r}.{advice}")
    noise = KINDS[name](**options)
    return noise if all(mask is None for mask in masks.values()) else Censored(noise, **masks)
