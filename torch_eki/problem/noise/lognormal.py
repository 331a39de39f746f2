"""Log-normal noise."""

from typing import Any

from .base import Settings
from .normal import NormalNoise
from .rows import Rows


class LogNormalNoise(NormalNoise):
    """`NormalNoise` on the logarithm, so that the prediction is the median. A `std` of 0.05 is about 5 %."""

    logarithmic = True

    def __init__(
        self, std: Any = 0.0, jitter: Any = 0.0, correlation_time: Any = None, times: Any = None, groups: Any = None
    ) -> None:
        super().__init__(std, 0.0, jitter, correlation_time, times, groups)

    def check(self, rows: Rows, known: Settings) -> None:
        if (bad := rows.data <= 0).any():
            raise ValueError(
                f"Log-normal noise needs positive observations, got {rows.first(bad)}. "
                "Mark such a value as missing with NaN, state it as censored, or use normal noise."
            )
        super().check(rows, known)
