"""What a job works out from a finished fit: its forecast, and what to measure next."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ...results.result import Result
from . import forecast
from .console import Console

log = logging.getLogger("torch_eki")


@dataclass(frozen=True)
class Decisions:
    """`console` has the job's case, settings and folder, and `show` stores figures by name."""

    console: Console
    show: Callable[[Mapping[str, Any]], None]

    def make(self, result: Result) -> list[str]:
        """Solve and store all that the case asks for, and return the warnings that this adds to the result's."""
        console, case = self.console, self.console.case
        if case.forecast is None:
            return []
        console.further("Forecasting", min(case.forecast.solves, 1 + len(result.ensemble) * result.has_error_bars))
        prediction = forecast.solve(case, "forecast", result, console.settings, console.folder, console.progress)
        forecast.write(console.folder, case, prediction)
        console.say(forecast.chances(case, prediction))
        if console.settings["figures"]:
            self.show({"forecast": forecast.draw(case, prediction)})
        return list(prediction.warnings[len(result.warnings) :])
