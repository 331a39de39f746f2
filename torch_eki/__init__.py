"""Ensemble Kalman inversion with adaptive polynomial surrogates, batched in PyTorch.

The names in `__all__` are the public interface. Everything else may change.
"""

from .asktell import AskTell
from .distributions import TruncatedNormal
from .errors import InversionError, TooManyFailures
from .inversion import invert
from .methods.ampc import AMPC
from .methods.direct import Direct
from .methods.local_pc import LocalPC
from .methods.pc import PC
from .models.command import Command
from .models.fields import KarhunenLoeveField, RadialBasisField
from .models.fractional_diffusion import FractionalDiffusion
from .models.function import Function
from .problem import InverseProblem
from .result import Iteration, Result
from .state import StopReason
from .surrogates.chaos import PolynomialChaos
from .updates.aldi import ALDI
from .updates.esmda import ESMDA
from .updates.regularizing import RegularizingEKI
from .updates.tempered import TemperedEKI
from .updates.uki import UKI

__all__ = [
    "ALDI",
    "AMPC",
    "ESMDA",
    "PC",
    "UKI",
    "AskTell",
    "Command",
    "Direct",
    "FractionalDiffusion",
    "Function",
    "InverseProblem",
    "InversionError",
    "Iteration",
    "KarhunenLoeveField",
    "LocalPC",
    "PolynomialChaos",
    "RadialBasisField",
    "RegularizingEKI",
    "Result",
    "StopReason",
    "TemperedEKI",
    "TooManyFailures",
    "TruncatedNormal",
    "invert",
]
