"""What `data_worth` returns: the worth of each candidate, how sure that is, and the best sets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..arguments import check_integer
from ..checks.finding import Finding, counted, define
from ..randomness import RandomStream
from . import sets, text
from .survey import Draws, Gains, Survey, standard_error

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_RESAMPLINGS = 2000
_NEAR_BEST, _SURE = 0.9, 0.9  # the first candidate is to have this share of the best one's worth, with this chance
DRAWS_A_PICK = 5  # each pick is a fit to the draws, and uses some of them up
_PRINTED_ROWS, _PRINTED_FORECASTS = 10, 3


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A set of measurements. Row i is what the first i + 1 of them bring together.

    Attributes:
        indices: (k,) the candidates, in the order in which to take them.
        information: (k,) in nats, with its standard error `information_error`.
        variance_cut: (k, forecasts) with `variance_cut_error`; None without a forecast.
    """

    indices: Tensor
    names: tuple[str, ...]
    information: Tensor
    information_error: Tensor
    variance_cut: Tensor | None
    variance_cut_error: Tensor | None
    forecast_names: tuple[str, ...]

    def columns(self) -> dict[str, list[Any]]:
        """Return a table with a row a measurement."""
        return {"candidate": list(self.names), **_numbers(self)}

    def __repr__(self) -> str:
        title = f"The best set of {len(self.names)}. Each row includes those above it."
        return "\n".join([title, *text.aligned(_cells(self, range(len(self.names))))])


@dataclass(frozen=True, eq=False, repr=False)
class Worth:
    """The worth of possible measurements. Print it for a table. Candidates and forecasts are in row-major order.

    Attributes:
        information: (candidates,) what each is expected to teach about the parameters, in nats.
        variance_cut: (candidates, forecasts) the share of each forecast's variance that each is expected to remove.
            It is 0 where the draws cannot tell it from chance, and None without a forecast.
        information_error, variance_cut_error: Their standard errors, from the limited number of draws.
        ranking: (candidates,) indices, the best first: by the mean cut, or without a forecast by the information.
        chance_best: (candidates,) how often each comes first when the draws are resampled.
        shape: That of the candidates' outputs.
        draws: How many it rests on. `solves` are the true solves of both models.
        warnings: Reasons to distrust it, as sentences: the result's, and then its own. `findings` has their codes.

    A candidate that no solve gave, and a forecast that does not vary, have NaN.
    """

    information: Tensor
    information_error: Tensor
    variance_cut: Tensor | None
    variance_cut_error: Tensor | None
    ranking: Tensor
    chance_best: Tensor
    names: tuple[str, ...]
    forecast_names: tuple[str, ...]
    shape: tuple[int, ...]
    draws: int
    solves: int
    findings: tuple[Finding, ...]
    _source: "_Source" = field(kw_only=True)

    @classmethod
    def of(
        cls,
        draws: Draws,
        known: Tensor,
        varies: Tensor,
        like: Tensor,
        *,
        names: tuple[str, ...],
        forecast_names: tuple[str, ...],
        solves: int,
        inherited: Sequence[Finding],
        own: Sequence[Finding],
        seed: int,
    ) -> "Worth":
        """Rank the `draws`, which hold the (candidates,) that are `known` and the (forecasts,) that `varies` marks.

        Args:
            like: The candidates' outputs in one solve, whose shape, dtype and device are taken.
        """
        survey = Survey(draws, seed)
        gains = survey.gains()
        source = _Source(draws, gains, known, varies, seed, len(inherited))
        score, deviations = gains.score()
        reported = (gains.cut * gains.real).mean(1) if varies.any() else score
        order = score.argsort(descending=True, stable=True)
        order = order[reported[order].argsort(descending=True, stable=True)]
        resampled = score + RandomStream(seed, "ranking").normal(_RESAMPLINGS, survey.folds) @ deviations.T
        highest = resampled.amax(1, keepdim=True)
        wins = (resampled == highest).double()
        near = float((resampled[:, order[0]] >= _NEAR_BEST * highest[:, 0]).double().mean())
        present = known.nonzero()[:, 0]
        details = {"draws": survey.count}
        found = list(own)
        if len(varies) and not varies.any():
            found.append(Finding("constant_forecast"))
        if not (reported > 0).any():
            found.append(Finding("no_worth", subject="forecast" if varies.any() else "", details=details))
        elif near < _SURE and len(order) > 1:
            found.append(Finding("unsure_ranking", near, _SURE, names[int(present[order[0]])], details))
        # A cut that was set to 0 may be real after all, so it joins the error.
        error = standard_error(gains.cut_deviations, 1).hypot(gains.cut.clamp_min(0) * ~gains.real)

        def whole(values: Tensor) -> Tensor:
            return _among(values, known, 0).to(like)

        return cls(
            information=whole(gains.information),
            information_error=whole(standard_error(gains.information_deviations, 1)),
            variance_cut=whole(_among(gains.cut.where(gains.real, 0), varies, 1)) if len(varies) else None,
            variance_cut_error=whole(_among(error, varies, 1)) if len(varies) else None,
            ranking=torch.cat([present[order], (~known).nonzero()[:, 0]]).to(like.device),
            chance_best=whole((wins / wins.sum(1, keepdim=True)).mean(0)).nan_to_num(),
            names=names,
            forecast_names=forecast_names,
            shape=tuple(like.shape),
            draws=survey.count,
            solves=solves,
            findings=(*inherited, *found),
            _source=source,
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(found.text for found in self.findings)

    def best(self, count: int, aim: str | int | None = None) -> Selection:
        """Pick the `count` candidates that are worth most together, allowing for what they share. It makes no solve.

        Args:
            aim: "information", or a forecast's name or index. The default is that of `ranking`.
        """
        source = self._source
        check_integer("count", count, 1)
        if count > (available := int(source.known.sum())):
            raise ValueError(f"count must be at most the {available} candidates, got {count}.")
        if count > self.draws // DRAWS_A_PICK:
            raise ValueError(
                f"Expected {DRAWS_A_PICK} draws for each measurement in a set, got {self.draws} for {count}. "
                "Pick fewer, or use more solves and draws."
            )
        totals = sets.best_set(source.draws, source.gains, count, self._aims(aim), source.seed)
        indices, like = source.known.nonzero()[totals.order, 0], self.information
        cut, error = (
            None if self.variance_cut is None else _among(values, source.varies, 1).to(like)
            for values in (totals.cut, totals.cut_error)
        )
        names = tuple(self.names[index] for index in indices.tolist())
        information = totals.information.to(like), totals.information_error.to(like)
        return Selection(indices.to(like.device), names, *information, cut, error, self.forecast_names)

    def columns(self) -> dict[str, list[Any]]:
        """Return a table with a row a candidate, in their own order."""
        ranks = (self.ranking.argsort() + 1).tolist()
        return {
            "candidate": list(self.names),
            "rank": ranks,
            "chance_best": self.chance_best.tolist(),
            **_numbers(self),
        }

    def to_pandas(self) -> "pandas.DataFrame":
        """Return `columns` as a data frame."""
        import pandas

        return pandas.DataFrame(self.columns()).set_index("candidate")

    def plot(
        self,
        inputs: Any = None,
        places: Any = None,
        chosen: Selection | None = None,
        columns: Sequence[str] | None = None,
        *,
        figure: "Figure | None" = None,
    ) -> "Figure":
        """Draw the information and the cuts, against `inputs` as in `plots.fit`, or on a map.

        Args:
            places: (rows, 2) coordinates, or a mapping or data frame with those two columns. Where several candidates
                share a place, the map shows the best.
            chosen: A set from `best`, to be marked.
            columns: The names along the last axis, if the candidates are a table.
        """
        from .worth_figure import draw

        return draw(self, inputs, places, chosen, columns, figure)

    def describe(self, inherited: bool = True) -> str:
        """Return what `print` shows, with or without the warnings that are `inherited` from the result."""
        rows = self.ranking[:_PRINTED_ROWS].tolist()
        chances = ["comes first", *(f"{100 * float(self.chance_best[row]):.0f} %" for row in rows)]
        lines = [
            f"The worth of {counted(len(self.names), 'candidate')}, from {self.draws} draws and "
            f"{counted(self.solves, 'true solve')}.",
            *text.aligned([[*cells, chance] for cells, chance in zip(_cells(self, rows), chances, strict=True)]),
        ]
        if len(self.names) > len(rows):
            lines.append(f"... and {counted(len(self.names) - len(rows), 'more candidate')}")
        return text.with_warnings(lines, self.findings[0 if inherited else self._source.inherited :])

    def __repr__(self) -> str:
        return self.describe()

    def _aims(self, aim: str | int | None) -> Tensor:
        """Return the (n,) places of what is aimed at among the forecasts that vary."""
        places = self._source.varies.nonzero()[:, 0]
        every, count = torch.arange(len(places), device="cpu"), len(self.forecast_names)
        if aim is None or (aim == "information" and aim not in self.forecast_names):
            return every if aim is None else every[:0]
        index = self.forecast_names.index(aim) if isinstance(aim, str) and aim in self.forecast_names else aim
        if not isinstance(index, int) or not -count <= index < count:
            others = f", or the name or index of one of {counted(count, 'forecast')}" if count else ""
            raise ValueError(f'aim must be "information"{others}, got {aim!r}.')
        if not self._source.varies[index]:
            raise ValueError(f"aim must be a forecast that varies, got {self.forecast_names[index]}, which does not.")
        return every[places == index % count]


@dataclass(frozen=True)
class _Source:
    """What `Worth.of` was given and found, for picking sets later."""

    draws: Draws
    gains: Gains
    known: Tensor
    varies: Tensor
    seed: int
    inherited: int


def shown_cuts(worth: Worth | Selection) -> dict[str, tuple[Tensor, Tensor]]:
    """Return the (rows,) cuts and their errors by title: those of a few forecasts, or the mean of many."""
    cut, error, names = worth.variance_cut, worth.variance_cut_error, worth.forecast_names
    if cut is None or error is None:
        return {}
    if len(names) > _PRINTED_FORECASTS or len(set(names)) < len(names):
        return {f"mean cut in {len(names)} forecasts": (cut.nanmean(1), error.nanmean(1))}
    titles = ["variance cut"] if len(names) == 1 else [f"cut in {name}" for name in names]
    return {title: (cut[:, i], error[:, i]) for i, title in enumerate(titles)}


def _cells(worth: Worth | Selection, rows: Sequence[int]) -> list[list[str]]:
    cuts = shown_cuts(worth)
    table = [["candidate", "information, nats", *cuts]]
    for row in rows:
        shares = (f"{100 * cut[row]:.1f} ± {100 * error[row]:.1f} %" for cut, error in cuts.values())
        table.append([worth.names[row], f"{worth.information[row]:.3f} ± {worth.information_error[row]:.3f}", *shares])
    return table


def _numbers(worth: Worth | Selection) -> dict[str, list[Any]]:
    found = {"information": worth.information, "information_error": worth.information_error}
    if (cut := worth.variance_cut) is not None and (error := worth.variance_cut_error) is not None:
        found |= {"variance_cut": cut.nanmean(1), "variance_cut_error": error.nanmean(1)}
        for i, name in enumerate(worth.forecast_names if cut.shape[1] > 1 else ()):
            found[f"variance_cut[{name}]" if worth.forecast_names.count(name) == 1 else f"variance_cut[{i}]"] = cut[
                :, i
            ]
    return {name: values.tolist() for name, values in found.items()}


def _among(values: Tensor, present: Tensor, dim: int) -> Tensor:
    """Spread `values` along `dim` to the places where (n,) `present` is true, with NaN between."""
    blank = values.new_full((*values.shape[:dim], len(present), *values.shape[dim + 1 :]), math.nan)
    return blank.index_copy(dim, present.nonzero()[:, 0], values)


define(
    "unsure_ranking",
    lambda found: (
        f"With {found.details['draws']} draws the ranking is unsure: the chance that {found.subject} is within "
        f"{100 * (1 - _NEAR_BEST):.0f} % of the best is {100 * (found.value or 0):.0f} %. More solves sharpen it, if "
        "the result has the draws for them."
    ),
)
define(
    "no_worth",
    lambda found: (
        f"No candidate narrows the forecast by more than chance would in {found.details['draws']} draws, so their "
        "order means little. Try other candidates, or more draws and solves."
        if found.subject
        else "No candidate differs between the draws, so none would teach anything. Check that the model of the "
        "candidates uses the parameters."
    ),
)
define(
    "constant_forecast",
    "The forecast is the same in all draws, so the candidates are ranked by their information. Check that its model "
    "uses the parameters.",
)
