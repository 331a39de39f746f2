"""Marks a model whose gradients autograd can find."""

from collections.abc import Callable
from typing import Any

from torch import nn

from ..simulators.base import MemberModel


class Differentiable(nn.Module):
    """A batched torch model that `Posterior` may differentiate, so that it samples by Hamiltonian Monte Carlo.

    Only reverse mode is used, with one backward pass for each forward pass. So an adjoint of your own, as a
    `torch.autograd.Function` with a `backward` alone, is enough. Every other method calls the model as usual.

    Args:
        model: Maps a (members, parameters) tensor, or the prior's names as keywords, to (members, observations).
            Each row of the outputs must depend on its own member alone.
    """

    differentiable = True

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__()
        if isinstance(model, MemberModel):
            raise TypeError(
                f"Differentiable needs a batched torch model, got a {type(model).__name__}, which runs outside torch. "
                "Leave Differentiable out, or give the simulator's adjoint as a torch.autograd.Function."
            )
        if isinstance(model, type) and hasattr(model, "apply"):
            raise TypeError(f"model must be a function, got the class {model.__name__}. Pass {model.__name__}.apply.")
        if not callable(model):
            raise TypeError(f"model must be a callable or an nn.Module, got {type(model).__name__}.")
        self.model = model
        inner = getattr(model, "func", model)  # functools.partial
        self.label = getattr(inner, "label", None) or getattr(inner, "__name__", type(inner).__name__)

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.model(*arguments, **keywords)


def is_differentiable(model: object) -> bool:
    """Say whether `model` is a `Differentiable`, or is made of such models alone."""
    return getattr(model, "differentiable", False) is True
