"""What a job works out from a finished fit: its forecast, and what to measure next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...decisions.worth import at_typical_noise, check_rankable, worth_of
from ...results.estimates import free_name
from ...results.prediction import Prediction
from ...results.result import Result
from ..reading.case import Candidates
from . import forecast, spreadsheets
from .console import Console

CANDIDATES_FILE = "candidates.csv"


@dataclass(frozen=True)
class Decisions:
    """`console` has the job's case, settings and folder, and `show` stores figures by name."""

    console: Console
    show: Callable[[Mapping[str, Any]], None]

    def make(self, result: Result) -> list[str]:
        """Solve and store all that the case asks for, and return the warnings that this adds to the result's."""
        console, case, prediction = self.console, self.console.case, None
        warnings: list[str] = []
        if case.forecast is not None:
            prediction = self._solve("Forecasting", "forecast", result)
            forecast.write(console.folder, case, prediction)
            console.say(forecast.chances(case, prediction))
            if console.settings["figures"]:
                self.show({"forecast": forecast.draw(case, prediction)})
            warnings += prediction.warnings[len(result.warnings) :]
        if case.candidates is not None:
            warnings += self._rank(case.candidates, result, prediction)
        return warnings

    def _solve(self, purpose: str, key: str, result: Result) -> Prediction:
        console = self.console
        console.further(
            purpose, min(console.case.new_rows[key].solves, 1 + len(result.ensemble) * result.has_error_bars)
        )
        return forecast.solve(console.case, key, result, console.settings, console.folder, console.progress)

    def _rank(self, candidates: Candidates, result: Result, prediction: Prediction | None) -> list[str]:
        console, case, rows = self.console, self.console.case, candidates.rows
        check_rankable(result)
        measured = self._solve("Ranking the candidates", "candidates", at_typical_noise(case.problem, result))
        names, aims = rows.names(case.columns), case.forecast.names(case.columns) if case.forecast else None
        worth = worth_of(case.problem, result, measured, prediction, names, aims, console.settings["seed"])
        console.say(["", replace(worth, findings=()).describe()])
        chosen = worth.best(candidates.best) if candidates.best > 1 else None
        picks = [int(worth.ranking[0])] if chosen is None else chosen.indices.tolist()
        console.say([] if chosen is None else ["", str(chosen)])

        columns: dict[str, Any] = {name: values.repeat(len(case.columns)) for name, values in rows.inputs.items()}
        own = {"column": list(case.columns) * rows.shape[0], **worth.columns()}
        own["pick"] = [picks.index(index) + 1 if index in picks else None for index in range(len(worth.names))]
        del own["candidate"]
        columns |= {free_name(name, list(rows.inputs)): [x if x == x else None for x in own[name]] for name in own}
        spreadsheets.write_columns(console.folder / CANDIDATES_FILE, columns)
        if console.settings["figures"]:
            places = {name: rows.inputs[name] for name in candidates.places} or None
            measured_columns = case.columns if len(case.columns) > 1 else None
            self.show({"candidates": worth.plot(rows.inputs or None, places, chosen, measured_columns)})
        return list(worth.warnings[len(result.warnings) :])
