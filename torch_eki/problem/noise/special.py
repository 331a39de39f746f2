"""Special functions that torch lacks."""

import torch
from torch import Tensor

_STEP = 1e-6  # of an argument's size: a central difference is then good to about ten digits


def through_scipy(name: str, *arguments: Tensor) -> Tensor:
    """Evaluate a function of scipy.special on `arguments` that broadcast. Autograd gets its slopes by differences."""
    from scipy import special

    function, plain = getattr(special, name), [value.detach().cpu().numpy() for value in arguments]
    values = torch.as_tensor(function(*plain)).to(arguments[-1])
    for place, argument in enumerate(arguments):
        if argument.requires_grad:
            step = _STEP * (abs(plain[place]) + _STEP)
            ends = [function(*plain[:place], plain[place] + side * step, *plain[place + 1 :]) for side in (-1, 1)]
            slope = torch.as_tensor((ends[1] - ends[0]) / (2 * step)).to(values).nan_to_num(0, 0, 0)
            values = values + slope * (argument - argument.detach())
    return values
