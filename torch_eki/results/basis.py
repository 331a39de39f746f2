"""What a result's evidence rests on: the data, and the priors that nobody chose."""

from typing import Any

import torch

from ..problem.problem import InverseProblem

_ROUNDING = 2e-7  # the same data may have passed through float32


def basis_of(problem: InverseProblem) -> dict[str, Any]:
    """Return plain data.

    "data" has the (present,) observations, and "sides" is -1 or 1 where one is only a limit. "vague" has, by
    its name, each noise setting that was "estimate": which setting it is, and the width of its prior in the logarithm.
    """
    noise, vague = problem.noise, {}
    data = noise.rows.data
    if (unknowns := noise.unknowns) is not None:
        ends = unknowns.prior.to_physical(data.new_tensor([[-8.0], [8.0]]).expand(2, len(unknowns)))
        widths = ends.log().diff(dim=0)[0].tolist()
        for name, (setting, _), default, width in zip(
            unknowns.names, unknowns.parts, unknowns.vague, widths, strict=True
        ):
            if default:
                vague[name] = (setting, width)
    return {
        "data": data.to("cpu", copy=True),
        "sides": noise.known.get("side", torch.zeros_like(data)).to("cpu", torch.int8),
        "vague": vague,
    }


def same_data(first: dict[str, Any], second: dict[str, Any]) -> bool | None:
    """Say whether two bases hold the same data. None if one is empty, as in a result of an earlier release."""
    return difference(first, second) is None if first and second else None


def difference(first: dict[str, Any], second: dict[str, Any]) -> str | None:
    """Say how the data of two bases differ, if they do."""
    one, other = first["data"].cpu(), second["data"].cpu()
    if len(one) != len(other):
        return f"{len(one)} observations against {len(other)}"
    if (differs := ~torch.isclose(one, other, rtol=_ROUNDING, atol=0)).any():
        if torch.allclose(one.sort().values, other.sort().values, rtol=_ROUNDING, atol=0):
            return "the same values in another order"
        row = int(differs.int().argmax())
        return f"{int(differs.sum())} of {len(one)} values differ, such as {one[row]:.8g} against {other[row]:.8g}"
    if not torch.equal(first["sides"].cpu(), second["sides"].cpu()):
        return "a value that is a reading in one is only a limit in the other"
    return None
