"""The settings of Posterior."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..arguments import check_flag, check_integer
from ..problem.labels import Solves
from .guesses import Guesses


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draw from the posterior, and test the draws against the true model. It takes no update rule.

    Attributes:
        budget: The most true solves, failed ones and the final check included.
        batch: Give the model a multiple of this many rows at a time, as far as the budget allows.
        draws: The number of draws returned.
        emulate: Sample an emulator of the outputs. False samples the true model, in about a million batched solves.
        solves: (solves, parameters) and (solves, observations) of the same model, in physical units, such as an
            earlier `result.solves`. They are not counted again.
        guesses: Where the search starts first, in physical units: a mapping by name, a list of those, or
            (guesses, parameters) numbers. A name that is left out takes its prior's median.
        starts: The fewest starts of the search. By default it stops once a missed mode is unlikely.
    """

    takes_rule: ClassVar[bool] = False
    stage_name: ClassVar[str] = "round"
    error_name: ClassVar[str] = "posterior/test_error"

    budget: int | None = None
    batch: int = 1
    draws: int = 4000
    emulate: bool = True
    solves: tuple[Tensor, Tensor] | None = field(default=None, kw_only=True)
    guesses: Any = field(default=None, kw_only=True)
    starts: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.budget is not None:
            check_integer("budget", self.budget, 1)
        check_integer("batch", self.batch, 1)
        check_integer("draws", self.draws, 2)
        check_flag("emulate", self.emulate)
        if self.starts is not None:
            check_integer("starts", self.starts, 1)
        for name, use in (("solves", "feed an emulator"), ("guesses", "guide a search"), ("starts", "guide a search")):
            if getattr(self, name) is not None and not self.emulate:
                raise ValueError(f"{name} can only {use}, got emulate=False. Leave one of the two out.")
        if self.guesses is not None:
            object.__setattr__(self, "guesses", Guesses.of(self.guesses))
        if self.solves is not None:
            object.__setattr__(self, "solves", Solves.of(self.solves))
