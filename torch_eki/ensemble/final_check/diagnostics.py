"""Checks of a finished run: the spread of its predictions, and reasons to distrust it."""

import math

import torch
from torch import Tensor

from ...checks.blame import strained_priors, worst_rows
from ...checks.chi_squared import IMPLAUSIBLE, upper_quantile
from ...problem.priors.prior import Prior
from ...problem.problem import InverseProblem
from ...results.estimates import counted
from ...results.stop_reason import StopReason
from ...solving.model import TrueModel
from ..updates.kalman import Spectrum
from .spread_test import LEVELS, Comparison, Verdict

_USE_POSTERIOR = "Use Posterior (method=posterior), which tests its answer on the true model."
RIPPLE_WARNING = (
    "The model is stochastic or rough, and the rule has shrunk into one of its ripples: it fits about as well far "
    "outside the spread, which is therefore much too narrow. Tighten the solver's tolerance, or use TemperedEKI or "
    "Posterior, which average over ripples."
)
_UNCONFIRMED_RATIO = 1.1
_COLLAPSED_SHARE = 0.2
_QUANTILE_VARIANCE, _CHANCE_ERROR = 3, 0.9  # in variances of a mean, and in standard deviations
_STRAINED = 2.5  # in prior deviations: enough to be a suspect once the fit is poor
_CONFLICT = 1e-6  # the chance of so extreme a row or parameter, when nothing else is amiss; real data have long tails
_OWN_NOISE = 0.3  # of the stated noise; less widens a posterior by under 5 %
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


def fits_poorly(problem: InverseProblem, misfit: float, target: float | None, published: bool) -> bool:
    """Compare the misfit with its law. A rule whose `target` is a multiple of the noise level is allowed that too."""
    limit = math.sqrt(upper_quantile(IMPLAUSIBLE, problem.observed_count))
    if target is not None and (published or target < limit):
        limit *= max(1.0, target / problem.noise_level)
    return misfit > limit


def poor_fit_warning(problem: InverseProblem, mean: Tensor, prediction: Tensor, cause: str | None = None) -> str:
    """Describe the poor (observations,) `prediction` at a (parameters,) latent `mean`, with its `cause` if known."""
    misfit, count = problem.misfit(prediction), problem.observed_count
    causes = (
        f"The run ended early, the noise is understated (the residuals suggest {_noise_ratio(problem, misfit):.2g} "
        "times as much), or the model cannot fit the data; the spread does not include that error."
    )
    sentences = (
        f"The misfit {misfit:.4g} is implausibly large {_stated(count)}.",
        cause or causes,
        worst_rows(problem, _scores(problem, prediction)),
        strained_priors(problem.prior, mean, max(_STRAINED, _extreme(0.01, len(mean)))),
    )
    return " ".join(filter(None, sentences))


def close_fit_warning(problem: InverseProblem, misfit: float) -> str | None:
    """Flag a misfit in the lower tail of its law."""
    freedom = problem.observed_count - problem.prior.dimension
    if not (freedom > 0 and misfit * misfit < upper_quantile(1 - IMPLAUSIBLE, freedom)):
        return None
    return (
        f"The misfit {misfit:.4g} is implausibly small {_stated(problem.observed_count)}. The noise is probably "
        f"overstated: the residuals suggest {_noise_ratio(problem, misfit):.2g} times as much."
    )


def conflict_warnings(problem: InverseProblem, mean: Tensor, prediction: Tensor) -> list[str]:
    """Find what a plausible total hides in the (observations,) `prediction` or the (parameters,) latent `mean`."""
    scores, found = _scores(problem, prediction), []
    typical = max(1.0, 1.48 * float(scores.abs().median()))  # a standard deviation that outliers do not move
    if float(scores.abs().max()) > typical * _extreme(_CONFLICT, len(scores)):
        found.append(
            f"An observation lies far beyond its noise. {worst_rows(problem, scores)} Check it, or mark it NaN."
        )
    if strain := strained_priors(problem.prior, mean, _extreme(_CONFLICT, len(mean))):
        found.append(f"{strain} The data and the prior disagree: check its units, or widen it.")
    return found


def better_solve(model: TrueModel, answer: Tensor, misfit: float, far_only: bool) -> str | None:
    """Say so if the run saw a more probable point than the mean of its (samples, parameters) latent `answer`.

    It must be far more probable, or far away. With `far_only`, one within the answer's spread does not count.
    """
    screen, mean = model.screen, answer.mean(0)
    if screen is None or screen.best is None:
        return None
    gain = misfit * misfit + float(mean.square().sum()) - screen.cost
    distance = float(((screen.best - mean).abs() / answer.std(0)).nan_to_num().max()) / _extreme(IMPLAUSIBLE, len(mean))
    if gain > upper_quantile(IMPLAUSIBLE, len(mean)) and distance >= 1:
        cause = "The run has ended in a poorer basin, or short of the best fit."
    elif gain > upper_quantile(IMPLAUSIBLE, len(mean)) and not far_only:
        cause = "That is within the spread: the estimate lies beside a narrow or bent ridge, or a better basin."
    elif gain > 0 and distance >= 2:
        cause = (
            "That is far outside the spread: the posterior has another basin or a long ridge, or the model is rough."
        )
    else:
        return None
    seen = math.sqrt(max(0.0, screen.cost - float(screen.best.square().sum())))
    place = model.problem.point(model.problem.physical(screen.best[None])[0])
    return f"A better solve was seen, with misfit {seen:.4g} at {place}. {cause} {_USE_POSTERIOR}"


def early_stop_warning(residuals: Tensor, iterations: int) -> str | None:
    """Flag a stop by discrepancy that left much to learn from the last (members, observed) `residuals`."""
    allowed = _UNUSED_LATER if iterations else _UNUSED_AT_START
    if not float(residuals.mean(0).norm()) > allowed:
        return None
    gain, chance, width = Spectrum(residuals, 1.0).gain(residuals.mean(0))
    if not gain - chance > max(allowed**2, allowed * width):
        return None
    return (
        f"The run stopped early, after {iterations} updates: its discrepancy target is loose for these data, and one "
        f"more step would move the estimate by about {math.sqrt(gain - chance):.2g} standard deviations. "
        "Lower discrepancy_factor, or use TemperedEKI."
    )


def unfinished_warning(stop: StopReason | None, target: float | None, solves: int) -> str | None:
    """Flag a rule without a `target`, and so one that aims at the posterior, that was cut short."""
    if target is not None or stop in (StopReason.COMPLETED, StopReason.CONVERGED):
        return None
    limit = "" if stop == StopReason.STALLED else f" If it was closing in, raise {stop}."
    return (
        f"The run gave up ({stop}) after {solves} solves, before its rule had finished, so the spread may not be the "
        f"posterior's.{limit} A bent or rough posterior can keep a rule from finishing. {_USE_POSTERIOR}"
    )


def spread_warning(prior: Prior, verdict: Verdict) -> str | None:
    """Put into words what the test of the spread found against an answer."""
    if not (verdict.wrong or verdict.blind):
        return None
    if not verdict.wrong:
        return (
            "This Gaussian answer could not be confirmed: the posterior is so bent that a fit to the solves near it "
            f"missed the next ones by {verdict.doubt:.0f} in log density. {_USE_POSTERIOR}"
        )
    found, sentences = verdict.comparison, []
    if found is not None:
        level, column = divmod(int(found.errors.argmax()), prior.dimension)
        fault = f"the {100 * LEVELS[level]:.0f} % quantile of {prior.names[column]} is off by"
        fault = f"{fault} about {found.error:.1f} standard deviations"
        if not verdict.off and (misjudged := found.misjudged) is not None:
            column, width = misjudged, float(found.widths[misjudged])
            fault = f"the spread of {prior.names[column]} is about {width:.0%} of the posterior's"
        sentences = [f"The true model contradicts this Gaussian answer: {fault}.", _cause(prior, found, column)]
    if verdict.pressed is not None:
        sentences.append(f"The posterior of {prior.names[verdict.pressed]} is pressed against a bound of its prior,")
        sentences.append("where a Gaussian answer can be far off.")
    if verdict.surprised:
        sentences.append(f"The surrogate is off across the spread, by {verdict.surprise:.0f} in log density.")
    return " ".join([*sentences, _USE_POSTERIOR])


def _cause(prior: Prior, found: Comparison, column: int) -> str:
    """Describe the shape of the posterior along one parameter."""
    values = prior.to_physical(found.draws)
    low, middle, high = values[:, column].quantile(values.new_tensor(LEVELS)).tolist()
    far = torch.outer(values.new_tensor([-8, -7, 7, 8]), torch.ones_like(values[0]))
    ends = prior.to_physical(far)[:, column].tolist()
    name, reach = prior.names[column], (high - low) / 4
    score, shapes = float(found.draws[:, column].median()), []
    for end, before, quantile, side in ((ends[0], ends[1], low, -1), (ends[3], ends[2], high, 1)):
        if side * score > _NEAR_BOUND and abs(end - before) < 1e-3 * reach and abs(quantile - end) < reach:
            shapes.append(f"Its posterior is pressed against the bound at {end if abs(end) > 1e-3 * reach else 0:.4g}.")
    if partners := found.partners[column]:
        names = f"{', '.join(prior.names[j] for j in partners)} and {name}"
        shapes.append(f"The posterior is a ridge: the data determine a combination of {names} better than each.")
    if not shapes and (found.bent or abs(high + low - 2 * middle) > reach / 2):
        return "The posterior is bent or skewed."
    return " ".join(shapes) or "The steps were too long for this model, or the members too few."


def scatter(latent: Tensor, residuals: Tensor) -> float:
    """Return what no linear function of (n, d) `latent` explains of (n, observed) `residuals`; n > d + 1.

    The unit is a noise deviation an observation.
    """
    basis = torch.linalg.qr(torch.nn.functional.pad(latent, (1, 0), value=1.0), mode="complete").Q
    return float((basis[:, latent.shape[1] + 1 :].T @ residuals).square().mean().sqrt())


def stochastic_warning(size: float) -> str | None:
    """Judge the `size` of a model's own noise."""
    if not size > _OWN_NOISE:
        return None
    return (
        f"The model is stochastic or rough: solves that all but coincide show noise of its own, {size:.2g} times the "
        "stated noise, which the spread does not include. Average several runs in each solve, tighten the solver's "
        "tolerance, or add that noise to noise_std."
    )


def outlier_warning(model: TrueModel) -> str | None:
    """Name the outlying solves, as a possible cause of other doubts."""
    if model.screen is None or not model.outliers:
        return None
    return (
        f"{model.outliers} outlying solves, with outputs of up to {model.screen.largest:.3g}, were left out as "
        "failed. If the solver diverges there, let it return NaN; otherwise narrow the prior."
    )


def surrogate_warning(misfit: float, claimed: float | None, target: float | None) -> str | None:
    """Compare the true misfit at the estimate with the one that a surrogate `claimed` there."""
    if claimed is None or not misfit > max(_UNCONFIRMED_RATIO * max(claimed, target or 0), claimed + 1):
        return None
    return (
        f"The surrogate claims a misfit of {claimed:.4g} at the estimate, but the true model gives "
        f"{misfit:.4g}. Tighten the method's tolerance, raise its degree, or use LocalPC."
    )


def collapse_warning(answer: Tensor, whitened_anomalies: Tensor) -> str | None:
    """Check the spread of a (samples, parameters) latent `answer` and of its (rank, observed) predictions.

    For a linear model the posterior has trace(C) + trace(G C G^T) = parameters: variance that the data take
    from the latent variables reappears in the whitened predictions. An ensemble far below that has lost
    spread that the data do not account for.
    """
    variance = answer.var(0).sum() + whitened_anomalies.norm() ** 2
    share = float(variance) / answer.shape[1]
    if not share < _COLLAPSED_SHARE:
        return None
    return (
        f"The ensemble has collapsed: it holds {share:.1%} of the variance that a posterior would. "
        "Its spread is no error bar. Use more members, or localization."
    )


def chance_warning(answer: Tensor, whitened_anomalies: Tensor) -> str | None:
    """Estimate the sampling error of a (samples, parameters) `answer` with these (rank, observed) predictions.

    Each of the k combinations that the data determine moves every parameter by chance, and uses up a member. A 5 %
    quantile has the variance of a few more. The largest of d such errors is sqrt(2 ln d) times a typical one.
    """
    size, count = answer.shape
    determined = min(float(whitened_anomalies.norm()) ** 2, whitened_anomalies.shape[1], count)
    variance = 2 * math.log(max(2, count)) * (determined + _QUANTILE_VARIANCE)
    if not (error := math.sqrt(variance / max(1, size - determined))) > _CHANCE_ERROR:
        return None
    return (
        f"The ensemble is too small for error bars: with {size} members for {count} parameters, chance alone moves "
        f"some quantiles by about {error:.1f} standard deviations. About {determined + 4 * variance:.0f} members "
        "would bring that to 0.5."
    )


def _scores(problem: InverseProblem, prediction: Tensor) -> Tensor:
    """Return the (observed,) data less an (observations,) `prediction`, each in its own noise's deviations."""
    return problem.observed(problem.observations - prediction) / problem.noise.std


def _extreme(chance: float, count: int) -> float:
    """Return the size that the largest of `count` standard normals exceeds with this `chance`."""
    return math.sqrt(upper_quantile(chance / count, 1))


def _noise_ratio(problem: InverseProblem, misfit: float) -> float:
    count = problem.observed_count
    return misfit / math.sqrt(max(count / 2, count - problem.prior.dimension))


def _stated(count: int) -> str:
    return f"for the stated noise ({counted(count, 'observation')} should give about {math.sqrt(count):.3g})"
