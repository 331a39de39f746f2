"""Ensemble Kalman inversion with adaptive polynomial surrogates, batched in PyTorch.

The names in `__all__` are the public interface. Everything else may change.
"""

from . import old_names, plots
from .diffusion.fields import KarhunenLoeveField, RadialBasisField
from .diffusion.fractional_diffusion import FractionalDiffusion
from .errors import InversionError, TooManyFailures
from .inversion.asktell import AskTell
from .inversion.invert import invert
from .inversion.results.prediction import Prediction, predict
from .inversion.results.result import Iteration, Result
from .many.invert import invert_many
from .many.result import ManyResult
from .methods.ampc import AMPC
from .methods.base import Method, Predictor, Redo
from .methods.direct import Direct
from .methods.local_pc import LocalPC
from .methods.pc import PC
from .methods.posterior import Posterior
from .problem.distributions import TruncatedNormal
from .problem.problem import InverseProblem
from .simulators.combined import Experiments, fix
from .simulators.command import Command
from .simulators.function import Function
from .surrogates.chaos import PolynomialChaos
from .tables.read_table import read_table
from .updates.aldi import ALDI
from .updates.base import EnsembleRule, UpdateRule
from .updates.esmda import ESMDA
from .updates.regularizing import RegularizingEKI
from .updates.state import State, Step, StopReason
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
    "EnsembleRule",
    "Experiments",
    "FractionalDiffusion",
    "Function",
    "InverseProblem",
    "InversionError",
    "Iteration",
    "KarhunenLoeveField",
    "LocalPC",
    "ManyResult",
    "Method",
    "PolynomialChaos",
    "Posterior",
    "Prediction",
    "Predictor",
    "RadialBasisField",
    "Redo",
    "RegularizingEKI",
    "Result",
    "State",
    "Step",
    "StopReason",
    "TemperedEKI",
    "TooManyFailures",
    "TruncatedNormal",
    "UpdateRule",
    "fix",
    "invert",
    "invert_many",
    "plots",
    "predict",
    "read_table",
]

old_names.register()
