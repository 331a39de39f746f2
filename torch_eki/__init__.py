"""Ensemble Kalman inversion with adaptive polynomial surrogates, batched in PyTorch.

The names in `__all__` are the public interface. Everything else may change.
"""

from . import old_names, plots
from .board import TensorBoard
from .checks.finding import Finding
from .decisions.comparison import Comparison, compare
from .decisions.ranking import Selection, Worth
from .decisions.reach import PriorCheck, check_prior
from .decisions.worth import data_worth
from .diffusion.fields import KarhunenLoeveField, RadialBasisField
from .diffusion.fractional_diffusion import FractionalDiffusion
from .ensemble.methods.ampc import AMPC
from .ensemble.methods.base import Method, Predictor, Redo
from .ensemble.methods.direct import Direct
from .ensemble.methods.local_pc import LocalPC
from .ensemble.methods.pc import PC
from .ensemble.updates.aldi import ALDI
from .ensemble.updates.base import EnsembleRule, UpdateRule
from .ensemble.updates.esmda import ESMDA
from .ensemble.updates.regularizing import RegularizingEKI
from .ensemble.updates.state import State, Step
from .ensemble.updates.tempered import TemperedEKI
from .ensemble.updates.uki import UKI
from .errors import InversionError, TooManyFailures
from .inversion.asktell import AskTell
from .inversion.invert import invert
from .many.invert import invert_many
from .many.result import ManyResult
from .posterior import Posterior
from .problem.noise.base import NoiseModel
from .problem.noise.censored import Censored
from .problem.noise.counts import CountNoise
from .problem.noise.lognormal import LogNormalNoise
from .problem.noise.normal import NormalNoise
from .problem.noise.student import StudentNoise
from .problem.priors.gaussian_field import GaussianField
from .problem.priors.truncated_normal import TruncatedNormal
from .problem.problem import InverseProblem
from .randomness import RandomStream
from .results.prediction import Prediction, predict
from .results.result import Iteration, Result
from .results.stop_reason import StopReason
from .simulators.combined import Experiments, fix
from .simulators.command import Command
from .simulators.function import Function
from .solving.differentiable import Differentiable
from .solving.model import TrueModel
from .surrogates.chaos import PolynomialChaos
from .tables.read_table import read_table

__all__ = [
    "ALDI",
    "AMPC",
    "ESMDA",
    "PC",
    "UKI",
    "AskTell",
    "Censored",
    "Command",
    "Comparison",
    "CountNoise",
    "Differentiable",
    "Direct",
    "EnsembleRule",
    "Experiments",
    "Finding",
    "FractionalDiffusion",
    "Function",
    "GaussianField",
    "InverseProblem",
    "InversionError",
    "Iteration",
    "KarhunenLoeveField",
    "LocalPC",
    "LogNormalNoise",
    "ManyResult",
    "Method",
    "NoiseModel",
    "NormalNoise",
    "PolynomialChaos",
    "Posterior",
    "Prediction",
    "Predictor",
    "PriorCheck",
    "RadialBasisField",
    "RandomStream",
    "Redo",
    "RegularizingEKI",
    "Result",
    "Selection",
    "State",
    "Step",
    "StopReason",
    "StudentNoise",
    "TemperedEKI",
    "TensorBoard",
    "TooManyFailures",
    "TrueModel",
    "TruncatedNormal",
    "UpdateRule",
    "Worth",
    "check_prior",
    "compare",
    "data_worth",
    "fix",
    "invert",
    "invert_many",
    "plots",
    "predict",
    "read_table",
]

old_names.register()
