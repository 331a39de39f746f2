"""What only an ensemble's answer can be faulted for. Each function returns a finding, or None if its check passed."""

import math

import torch
from torch import Tensor

from ...checks.chi_squared import IMPLAUSIBLE, extreme, upper_quantile
from ...checks.finding import Finding, define, joined
from ...problem.priors.prior import Prior, extent
from ...problem.priors.swaps import describe_swap
from ...problem.problem import InverseProblem
from ...results.stop_reason import StopReason
from ...solving.model import TrueModel
from ..updates.kalman import Spectrum
from .spread_test import LEVELS, Comparison, Verdict

_USE_POSTERIOR = "Use Posterior (method=posterior), which tests its answer on the true model."
_UNCONFIRMED_RATIO = 1.1  # of the true misfit to the claimed one; less is within the discrepancy rule's own slack
_COLLAPSED_SHARE = 0.2  # of the variance: error bars are then under half as wide as they should be
_QUANTILE_VARIANCE, _CHANCE_ERROR = 3, 0.9  # in variances of a mean, and in standard deviations
_UNUSED_AT_START, _UNUSED_LATER = 3, 15  # standard deviations that a stop may leave; the paper's rule leaves some
_NEAR_BOUND = 0.7  # in prior deviations: the outer quarter of the prior


def linearized_anomalies(members: Tensor, outputs: Tensor, answer: Tensor) -> Tensor:
    """Carry the spread of the final ensemble through a linear fit of the last predictions, with no new solve.

    Args:
        members: (members, parameters) the last latent points that were predicted.
        outputs: (members, observations) their predictions.
        answer: (samples, parameters) the final latent points.

    Returns:
        (rank, observations) rows whose Gram matrix is the covariance of the predictions.
    """
    old, new = members - members.mean(0), (answer - answer.mean(0)) / math.sqrt(max(1, len(answer) - 1))
    if len(old) > old.shape[1]:
        weights = torch.linalg.qr(new, mode="r").R @ torch.linalg.pinv(old, rtol=1e-12)
    else:
        weights = new @ old.T @ torch.linalg.pinv(old @ old.T, rtol=1e-12, hermitian=True)
    return (weights - weights.mean(1, keepdim=True)) @ outputs


def allowance(problem: InverseProblem, target: float | None, published: bool) -> float:
    """Return how many times the noise's misfit is plausible for a rule whose `target` is a multiple of that."""
    limit = math.sqrt(upper_quantile(IMPLAUSIBLE, problem.observed_count))
    return max(1.0, target / problem.noise_level) if target is not None and (published or target < limit) else 1.0


def better_solve(model: TrueModel, answer: Tensor, misfit: float, far_only: bool) -> Finding | None:
    """Say so if the run saw a more probable point than the mean of its (samples, parameters) latent `answer`.

    It must be far more probable, or far away. With `far_only`, one within the answer's spread does not count.
    """
    screen, mean = model.screen, answer.mean(0)
    if screen is None or screen.best is None:
        return None
    gain = misfit * misfit + float(mean.square().sum()) - screen.cost
    distance = float(((screen.best - mean).abs() / answer.std(0)).nan_to_num().max()) / extreme(IMPLAUSIBLE, len(mean))
    far_better = gain > upper_quantile(IMPLAUSIBLE, len(mean))
    if not ((far_better and (distance >= 1 or not far_only)) or (gain > 0 and distance >= 2)):
        return None
    seen = math.sqrt(max(0.0, screen.cost - float(screen.best.square().sum())))
    place = model.problem.point(model.problem.physical(screen.best[None])[0])
    return Finding("better_solve", seen, misfit, place, {"far_better": far_better, "outside": distance >= 1})


def _better_solve_sentence(found: Finding) -> str:
    cause = "That is far outside the spread: the posterior has another basin or a long ridge, or the model is rough."
    if found.details["far_better"]:
        cause = "That is within the spread: the estimate lies beside a narrow or bent ridge, or a better basin."
        cause = "The run has ended in a poorer basin, or short of the best fit." if found.details["outside"] else cause
    return f"A better solve was seen, with misfit {found.value:.4g} at {found.subject}. {cause} {_USE_POSTERIOR}"


def early_stop(residuals: Tensor, iterations: int) -> Finding | None:
    """Flag a stop by discrepancy that left much to learn from the last (members, observed) `residuals`."""
    allowed = _UNUSED_LATER if iterations else _UNUSED_AT_START
    if not float(residuals.mean(0).norm()) > allowed:
        return None
    gain, chance, width = Spectrum(residuals, 1.0).gain(residuals.mean(0))
    if not gain - chance > max(allowed**2, allowed * width):
        return None
    return Finding("early_stop", math.sqrt(gain - chance), allowed, details={"iterations": iterations})


def unfinished(stop: StopReason | None, target: float | None, solves: int) -> Finding | None:
    """Flag a rule without a `target`, and so one that aims at the posterior, that was cut short."""
    if target is not None or stop in (StopReason.COMPLETED, StopReason.CONVERGED):
        return None
    return Finding("unfinished", solves, subject=str(stop))


def _unfinished_sentence(found: Finding) -> str:
    limit = "" if found.subject == StopReason.STALLED else f" If it was closing in, raise {found.subject}."
    return (
        f"The run gave up ({found.subject}) after {found.value:.0f} solves, before its rule had finished, so the "
        f"spread may not be the posterior's.{limit} A bent or rough posterior can keep a rule from finishing. "
        f"{_USE_POSTERIOR}"
    )


def wrong_spread(prior: Prior, verdict: Verdict) -> Finding | None:
    """Report what the test of the spread found against an answer."""
    if not verdict.wrong:
        return Finding("unconfirmed_spread", verdict.doubt) if verdict.blind else None
    pressed = None if verdict.pressed is None else prior.names[verdict.pressed]
    details: dict[str, object] = {"pressed": pressed, "surprise": verdict.surprise if verdict.surprised else None}
    if (found := verdict.comparison) is None:
        return Finding("wrong_spread", subject=pressed or "", details=details)
    level, column = divmod(int(found.errors.argmax()), prior.dimension)
    details |= {"quantile": LEVELS[level], "width": None}
    if not verdict.off and (misjudged := found.misjudged) is not None:
        column, details["width"] = misjudged, float(found.widths[misjudged])
    details["cause"] = _cause(prior, found, column)
    return Finding("wrong_spread", found.error, subject=prior.names[column], details=details)


def _wrong_spread_sentence(found: Finding) -> str:
    details, sentences = found.details, []
    if found.value is not None:
        fault = f"the {100 * details['quantile']:.0f} % quantile of {found.subject} is off by"
        fault = f"{fault} about {found.value:.1f} standard deviations"
        if details["width"] is not None:
            fault = f"the spread of {found.subject} is about {details['width']:.0%} of the posterior's"
        sentences = [f"The true model contradicts this Gaussian answer: {fault}.", details["cause"]]
    if details["pressed"]:
        sentences.append(f"The posterior of {details['pressed']} is pressed against a bound of its prior,")
        sentences.append("where a Gaussian answer can be far off.")
    if details["surprise"]:
        sentences.append(f"The surrogate is off across the spread, by {details['surprise']:.0f} in log density.")
    return joined(*sentences, _USE_POSTERIOR)


def likelier_twin(prior: Prior, order: list[int]) -> Finding:
    return Finding("likelier_twin", subject=describe_swap(prior, order))


def _cause(prior: Prior, found: Comparison, column: int) -> str:
    """Describe the shape of the posterior along one parameter."""
    values = prior.to_physical(found.draws)
    low, middle, high = values[:, column].quantile(values.new_tensor(LEVELS)).tolist()
    name, reach = prior.names[column], (high - low) / 4
    score, shapes = float(found.draws[:, column].median()), []
    for ends, quantile, side in zip(extent(prior), (low, high), (-1, 1), strict=False):
        if side * score > _NEAR_BOUND and abs(quantile - (end := float(ends[column]))) < reach:
            shapes.append(f"Its posterior is pressed against the bound at {end if abs(end) > 1e-3 * reach else 0:.4g}.")
    if partners := found.partners[column]:
        names = f"{', '.join(prior.names[j] for j in partners)} and {name}"
        shapes.append(f"The posterior is a ridge: the data determine a combination of {names} better than each.")
    if not shapes and (found.bent or abs(high + low - 2 * middle) > reach / 2):
        return "The posterior is bent or skewed."
    return " ".join(shapes) or "The steps were too long for this model, or the members too few."


def outlying_solves(model: TrueModel) -> Finding | None:
    """Name the outlying solves, as a possible cause of other doubts."""
    if model.screen is None or not model.outliers:
        return None
    return Finding("outlying_solves", model.outliers, 0, details={"largest": model.screen.largest})


def surrogate_off(misfit: float, claimed: float | None, target: float | None) -> Finding | None:
    """Compare the true misfit at the estimate with the one that a surrogate `claimed` there."""
    if claimed is None or not misfit > max(_UNCONFIRMED_RATIO * max(claimed, target or 0), claimed + 1):
        return None
    return Finding("surrogate_off", misfit, claimed)


def collapsed(answer: Tensor, whitened_anomalies: Tensor) -> Finding | None:
    """Check the spread of a (samples, parameters) latent `answer` and of its (rank, observed) predictions.

    For a linear model the posterior has trace(C) + trace(G C G^T) = parameters: variance that the data take
    from the latent variables reappears in the whitened predictions. An ensemble far below that has lost
    spread that the data do not account for.
    """
    variance = answer.var(0).sum() + whitened_anomalies.norm() ** 2
    share = float(variance) / answer.shape[1]
    return Finding("collapsed", share, _COLLAPSED_SHARE) if share < _COLLAPSED_SHARE else None


def few_members(answer: Tensor, whitened_anomalies: Tensor, localized: bool = False) -> Finding | None:
    """Estimate the sampling error of a (samples, parameters) `answer` with these (rank, observed) predictions.

    Each of the k combinations that the data determine moves every parameter by chance, and uses up a member. A 5 %
    quantile has the variance of a few more. The largest of d such errors is sqrt(2 ln d) times a typical one.
    """
    size, count = answer.shape
    determined = min(float(whitened_anomalies.norm()) ** 2, whitened_anomalies.shape[1], count)
    variance = 2 * math.log(max(2, count)) * (determined + _QUANTILE_VARIANCE)
    if not (error := math.sqrt(variance / max(1, size - determined))) > _CHANCE_ERROR:
        return None
    details = {"members": size, "parameters": count, "needed": round(determined + 4 * variance)}
    return Finding("few_members", error, _CHANCE_ERROR, details=details | {"localized": localized})


def _few_members_sentence(finding: Finding) -> str:
    details = finding.details
    opening = f"The ensemble is too small for error bars: with {details['members']} members for {details['parameters']}"
    if details.get("localized"):  # the estimate is that of an untapered ensemble, which can be ten times too large
        return f"{opening} parameters, localization removes only part of the errors of chance. Use Posterior()."
    return (
        f"{opening} parameters, chance alone moves some quantiles by about {finding.value:.1f} standard deviations. "
        f"About {details['needed']} members would bring that to 0.5."
    )


define("better_solve", _better_solve_sentence)
define("unfinished", _unfinished_sentence)
define("wrong_spread", _wrong_spread_sentence)
define(
    "early_stop",
    "The run stopped early, after {iterations} updates: its discrepancy target is loose for these data, and one more "
    "step would move the estimate by about {value:.2g} standard deviations. Lower discrepancy_factor, or use "
    "TemperedEKI.",
)
define(
    "unconfirmed_spread",
    "This Gaussian answer could not be confirmed: the posterior is so bent that a fit to the solves near it missed "
    "the next ones by {value:.0f} in log density. " + _USE_POSTERIOR,
)
define(
    "likelier_twin",
    "The model gives the same outputs after swapping {subject}, and the prior prefers that other mode. "
    "Give these terms priors that do not overlap, or use Posterior (method=posterior).",
)
define(
    "ripple",
    "The model is stochastic or rough, and the rule has shrunk into one of its ripples: it fits about as well far "
    "outside the spread, which is therefore much too narrow. Tighten the solver's tolerance, or use TemperedEKI or "
    "Posterior, which average over ripples.",
)
define(
    "outlying_solves",
    "{value:.0f} outlying solves, with outputs of up to {largest:.3g}, were left out as failed. If the solver "
    "diverges there, let it return NaN; otherwise narrow the prior.",
)
define(
    "surrogate_off",
    "The surrogate claims a misfit of {limit:.4g} at the estimate, but the true model gives {value:.4g}. Tighten the "
    "method's tolerance, raise its degree, or use LocalPC.",
)
define(
    "collapsed",
    "The ensemble has collapsed: it holds {value:.1%} of the variance that a posterior would. Its spread is no error "
    "bar. Use more members, or localization.",
)
define("few_members", _few_members_sentence)
