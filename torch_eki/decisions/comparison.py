"""Ranks models of the same data by their evidence."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..checks.finding import Finding, counted, define
from ..results import basis
from ..results.result import Result
from . import text

if TYPE_CHECKING:
    import pandas

_LEAST_ODDS = 3.0  # below these, a preference is commonly held to be hardly worth a mention
_ERRORS = 2.0  # standard errors, by which a lead must clear those odds


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Models in the order of their evidence. Print it for a table. Each mapping has the models in that order.

    Attributes:
        names: The models, the best first.
        log_evidence: With its standard error `log_evidence_error`.
        probabilities: Of each model, if exactly one of them is right and all were equally likely before the data.
        probability_errors: Their standard errors, from those of the evidence.
        tied: The other models that cannot be told from the best.
        warnings: Reasons to distrust the ranking, as sentences. `findings` has the same with their codes.
    """

    names: tuple[str, ...]
    log_evidence: dict[str, float]
    log_evidence_error: dict[str, float]
    probabilities: dict[str, float]
    probability_errors: dict[str, float]
    tied: tuple[str, ...]
    findings: tuple[Finding, ...]

    @property
    def best(self) -> str:
        return self.names[0]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(found.text for found in self.findings)

    @property
    def verdict(self) -> str:
        """The outcome, in a sentence."""
        best, second = self.names[:2]
        lead = self.log_evidence[best] - self.log_evidence[second]
        if not self.tied:
            return f"The data favour {best} over {second}, by odds of {_odds(lead)} to 1."
        why = f"odds under {_LEAST_ODDS:g} to 1 mean little"
        if lead >= math.log(_LEAST_ODDS) or second not in self.tied:
            why = f"the errors of the evidence leave room for odds under {_LEAST_ODDS:g} to 1, which mean little"
        return f"{text.listed([best, *self.tied], 10)} cannot be told apart: {why}."

    def columns(self) -> dict[str, list[Any]]:
        """Return a table with a row a model."""
        return {
            "model": list(self.names),
            "log_evidence": list(self.log_evidence.values()),
            "log_evidence_error": list(self.log_evidence_error.values()),
            "probability": list(self.probabilities.values()),
            "probability_error": list(self.probability_errors.values()),
        }

    def cells(self) -> list[list[str]]:
        """Return the printed table's heads, and then its rows."""
        rows = [["model", "log evidence", "behind the best", "probability"]]
        for name, value, error, chance, doubt in zip(*self.columns().values(), strict=True):
            share = f"{100 * chance:.1f} ± {100 * doubt:.1f} %"
            share = "< 0.1 %" if chance + doubt < 1e-3 else "> 99.9 %" if chance - doubt > 1 - 1e-3 else share
            rows.append(
                [name, f"{value:.2f} ± {max(error, 0.01):.2f}", f"{self.log_evidence[self.best] - value:.2f}", share]
            )
        return rows

    def to_pandas(self) -> "pandas.DataFrame":
        """Return `columns` as a data frame."""
        import pandas

        return pandas.DataFrame(self.columns()).set_index("model")

    def __repr__(self) -> str:
        return text.with_warnings([*text.aligned(self.cells()), self.verdict], self.findings)


def compare(results: Mapping[str, Result]) -> Comparison:
    """Rank the `results` of several models by how well each one, with its prior and its noise, foresaw the data.

    They must rest on the same observations, and come from a method that gives the evidence, such as `Posterior`.
    """
    given = _checked(results)
    names = tuple(sorted(given, key=lambda name: -_evidence(given[name])[0]))
    numbers = torch.tensor([_evidence(given[name]) for name in names], dtype=torch.float64, device="cpu")
    values, errors = numbers.T
    chances = values.softmax(0)
    # Each error moves the probabilities by a whole standard error both ways, since they are far from linear in it.
    doubts = (((values + errors.diag()).softmax(1) - (values - errors.diag()).softmax(1)) / 2).norm(dim=0)
    leads = values[0] - values - _ERRORS * errors.hypot(errors[0])
    tied = tuple(name for name, lead in zip(names[1:], leads[1:].tolist(), strict=True) if lead < math.log(_LEAST_ODDS))
    findings = [found for name in names[1:] if (found := _decided_by_default(given, names[0], name))]
    findings += [
        Finding("doubtful_evidence", subject=name, details={"warnings": list(given[name].warnings)})
        for name in names
        if given[name].warnings
    ]

    def named(column: Tensor) -> dict[str, float]:
        return dict(zip(names, column.tolist(), strict=True))

    return Comparison(names, named(values), named(errors), named(chances), named(doubts), tied, tuple(findings))


def _checked(results: Any) -> dict[str, Result]:
    if not isinstance(results, Mapping):
        raise TypeError(
            'Expected results by name, as in compare({"zones": first, "uniform": second}), '
            f"got {type(results).__name__}."
        )
    given = {str(name): result for name, result in results.items()}
    if len(given) < max(2, len(results)):
        raise ValueError(f"Expected at least two results with distinct names to compare, got {list(results)}.")
    for name, result in given.items():
        if not isinstance(result, Result):
            raise TypeError(f"Expected a Result from torch_eki.invert for {name}, got {type(result).__name__}.")
    (first, reference), *others = given.items()
    for name, result in others:
        if reference.basis and result.basis and (how := basis.difference(reference.basis, result.basis)):
            raise ValueError(
                f"Expected results on the same data, got {first} and {name} on different data: {how}. Fit every "
                "model to the same observations, in the same units and order. To fit their logarithms, use "
                "log-normal noise."
            )
    if lacking := [name for name, result in given.items() if not has_evidence(result)]:
        raise ValueError(
            f"Expected an evidence in every result, got none in {text.listed(lacking)}. Fit with Posterior(), and let "
            "it finish: the ensemble methods give none, and nor did earlier releases."
        )
    return given


def has_evidence(result: Result) -> bool:
    """Say whether a result can be compared with others."""
    return bool(result.basis) and result.log_evidence is not None and math.isfinite(result.log_evidence)


def _evidence(result: Result) -> tuple[float, float]:
    assert result.log_evidence is not None
    return float(result.log_evidence), float(result.log_evidence_error or 0.0)


def _decided_by_default(results: Mapping[str, Result], best: str, other: str) -> Finding | None:
    """Report if a prior that the user never chose costs one of two models more than separates them."""
    lead = _evidence(results[best])[0] - _evidence(results[other])[0]
    clear = math.log(_LEAST_ODDS)
    # A cost matters if without it a clear lead would be gone, or a tie would be a clear lead.
    tipping = (
        [(other, best, lead - clear)] if lead > clear else [(other, best, clear + lead), (best, other, clear - lead)]
    )
    for name, rival, needed in tipping:
        costs = _unshared_costs(results[name], results[rival])
        if (cost := sum(costs.values())) > needed:
            details = {"settings": list(costs), "rival": rival, "lead": lead}
            return Finding("vague_prior", cost, needed, name, details)
    return None


def _unshared_costs(result: Result, rival: Result) -> dict[str, float]:
    """Return what each vague noise setting costs in log evidence, beyond those that the `rival` has too.

    A prior that is uniform over a width w, where the posterior fills a width v, costs log(w / v).
    """
    costs: list[tuple[float, str, str]] = []
    for name, (setting, width) in result.basis["vague"].items():
        assert result.noise_std is not None
        spread = float(result.noise_std[:, result.noise_names.index(name)].double().log().std())
        costs.append((max(0.0, math.log(width / max(spread * math.sqrt(math.tau * math.e), 1e-12))), setting, name))
    shared, found = [setting for setting, _ in rival.basis["vague"].values()], {}
    for cost, setting, name in sorted(costs):
        if setting in shared:
            shared.remove(setting)
        else:
            found[name] = cost
    return found


def _odds(lead: float) -> str:
    return f"{float(f'{math.exp(lead):.2g}'):,.10g}" if lead < math.log(1e6) else "more than a million"


def _vague_sentence(found: Finding) -> str:
    rival, settings, lead = (found.details[key] for key in ("rival", "settings", "lead"))
    return (
        f'A default prior decides between {found.subject} and {rival}. The very wide prior of "estimate" on '
        f"{text.listed(settings)} costs {found.subject} up to {found.value:.1f} in log evidence, and the two differ by "
        f"{lead:.1f}. State a prior that you believe, or give both models the same noise."
    )


def _doubt_sentence(found: Finding) -> str:
    first, *others = found.details["warnings"]
    more = f" It has {counted(len(others), 'more warning')}." if others else ""
    return f"The fit of {found.subject} has a warning, which may bear on its evidence: {first}{more}"


define("vague_prior", _vague_sentence)
define("doubtful_evidence", _doubt_sentence)
