"""An estimated level absorbs any misfit. Has it absorbed something that is not noise?"""

import torch

from ..problem.priors.prior import extent
from .chi_squared import IMPLAUSIBLE, upper_quantile
from .finding import Finding, define
from .fit import Fit

_USELESS, _FEWEST = 0.9, 10  # the share of the variation from which a model explains nothing, and readings to show it
_ROUNDING = 20  # units in the last place, which a model's arithmetic loses
_AT_THE_END = 3.0  # a level within this factor of its prior's lower end is held up only by that
_UNLIKE = 2.0  # the ratio of two groups' noise from which one level for both misleads
_NARROW_RANGE = 1.2  # of the predictions, over which a share of them cannot be told from a constant


def exact_fit(fit: Fit) -> Finding | None:
    """Find residuals that are only rounding."""
    noise, likelihood = fit.problem.noise, fit.likelihood
    if noise.unknowns is None:
        return None
    size = (likelihood.sums(noise.difference(fit.outputs) ** 2) / likelihood.counts).sqrt()[:-1]
    scale = torch.ones_like(fit.outputs) if noise.kind.logarithmic else noise.rows.data
    rounding = _ROUNDING * torch.finfo(fit.problem.dtype).eps * (likelihood.sums(scale**2) / likelihood.counts).sqrt()
    limit = rounding[:-1].maximum(_AT_THE_END * extent(noise.unknowns.prior)[0])
    for index in (size < limit).nonzero()[:, 0].tolist():
        if noise.unknowns.vague[index] and noise.unknowns.parts[index][0] == "std":
            return Finding("exact_fit", float(size[index]), float(limit[index]), noise.unknowns.names[index])
    return None


def no_signal(fit: Fit) -> Finding | None:
    """Find a model that is no constant, and yet does no better than one anywhere."""
    unknowns, counts = fit.problem.noise.unknowns, fit.likelihood.counts
    if unknowns is None or fit.count or not all(unknowns.vague):  # a prior on the level says that it was expected
        return None
    left, data, outputs = fit.variation
    flat = (left > _USELESS * data) & (outputs > 1e-20 * data) & (counts >= _FEWEST)
    if not flat[counts > 0].all():
        return None
    return Finding("no_signal", float((left / data)[counts > 0].min()), _USELESS)


def unlike_groups(fit: Fit) -> Finding | None:
    """Find groups that share one estimated level although their noise differs, by Bartlett's test."""
    noise = fit.problem.noise
    if noise.unknowns is None or ("std", None) not in noise.unknowns.parts or len(groups := fit.by_group) < 2:
        return None
    misfits, counts = fit.standard.new_tensor(list(groups.values())).T
    variances = misfits**2 / counts
    freedom = counts - fit.problem.prior.dimension  # as if every parameter had been spent on each group
    if freedom.min() < 2 or (ratio := float((variances.max() / variances.min()).sqrt())) < _UNLIKE:
        return None
    statistic = freedom @ ((freedom @ variances / freedom.sum()) / variances).log() / (1 + 1 / (2 * freedom.min()))
    if statistic < upper_quantile(IMPLAUSIBLE, len(counts) - 1):
        return None
    level = fit.noise[noise.unknowns.parts.index(("std", None))]
    setting = 'std="estimate"' if noise.rows.labelled else f'noise_std=["estimate"] * {len(noise.rows.names)}'
    details = {"low": float(level * variances.min().sqrt()), "high": float(level * variances.max().sqrt())}
    return Finding(
        "unlike_groups", ratio, _UNLIKE, list(groups)[int(variances.argmax())], details | {"setting": setting}
    )


def inseparable(fit: Fit) -> Finding | None:
    """Find a constant and a relative part that are both estimated from predictions of one size."""
    unknowns = fit.problem.noise.unknowns
    if unknowns is None or "relative" not in unknowns.owners:
        return None
    relative, sizes = unknowns.owners["relative"], fit.outputs.abs()
    for name in ("std", "jitter"):
        both = (unknowns.owners.get(name, relative * 0 + len(unknowns)) < len(unknowns)) & (relative < len(unknowns))
        for index in relative[both].unique().tolist():
            own = sizes[relative == index]
            if (ratio := float(own.max() / own.min())) < _NARROW_RANGE:
                return Finding("inseparable_noise", ratio, _NARROW_RANGE, f"{name} and relative")
    return None


define(
    "exact_fit",
    "The model fits the data exactly, to {value:.1g}, so there is no noise to estimate. "
    "Give noise_std the size of misfit that you would accept.",
)
define(
    "no_signal",
    "The model explains almost none of the data's variation, so the estimated noise is just their spread. "
    "Unless there is no signal, check the order and units of the model's outputs, and the priors.",
)
define(
    "unlike_groups",
    "The groups or columns share one noise level, but their residuals range from {low:.2g} to {high:.2g}, so the "
    "error bars are off. Give each its own, with {setting}.",
)
define(
    "inseparable_noise",
    "The data cannot tell the noise's {subject} apart, because the predictions differ by a factor of only "
    "{value:.2f}. Their sum is known, and the parameters are not affected. Estimate only one of the two.",
)
