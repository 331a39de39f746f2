"""What the next round measures: it spends its solves on the largest of the estimated errors."""

import math
from typing import NamedTuple

from .answer import Answer
from .errors import Errors, truncation

FIRST_MODES = 20  # beyond the required ones; enough to find the posterior's neighbourhood
MOST_MODES = 2560  # their algebra takes seconds a round
ROUND_PAIRS = 5  # which tell the errors to about a third
_FINAL_PAIRS = 30  # the bias is then known to a fifth of the misses' own spread
_STALE, _TRUNCATED = 0.12, 0.06  # the errors that a run aims for; with the draws' own, they add up to about 0.15
# With a low fidelity, the user has said that true solves are dear. The aims are looser, and add up to about 0.2.
_SPARING = 1.6
# Unless the answer has moved far, only the modes that take this share of the data's information are measured again.
_FAR, _INFORMING = 0.3, 0.85
_MARGIN = 1.4  # that error falls about as 1 / modes. A round takes this many times what would just do, up to double
_MOST_ROUNDS, _PATIENCE = 16, 3  # refreshes, within the latter of which the staleness must fall by a fifth


class Plan(NamedTuple):
    """Attributes:
    exact: The modes along which the true model's slopes are to be known.
    refresh: How many of those that are known are measured again, from the first on.
    pairs: The pairs of draws to solve.
    """

    exact: int
    refresh: int
    pairs: int


def next_round(answer: Answer, errors: Errors, exact: int, stales: list[float], sparing: bool) -> Plan | None:
    """Return None if another round would not help.

    Args:
        exact: The modes with true slopes so far.
        stales: The staleness after each refresh.
        sparing: Whether the other modes have the slopes of a low fidelity.
    """
    slack, required, most = _SPARING if sparing else 1, answer.modes.required, answer.approximation.offsets.shape[1]
    stuck = len(stales) > _PATIENCE + 1 and min(stales[-_PATIENCE:]) > 0.8 * min(stales[:-_PATIENCE])
    moved = errors.outdated > slack * _STALE and not stuck and len(stales) < _MOST_ROUNDS
    refresh = 0
    if moved and exact:
        shares = answer.shares[:exact].cumsum(0)
        leading = max(required, 1 + int((shares < _INFORMING * shares[-1]).sum()))
        refresh = exact if errors.outdated > _FAR or errors.loose > errors.stale else leading
    # While the answer still moves, more modes would only make each refresh dearer.
    aim = max(slack * _TRUNCATED, errors.stale / 4 * moved)
    excess = math.hypot(errors.truncated, errors.loose) / aim
    if (excess > 1 or exact < required) and exact < most and not errors.swamped:
        wanted = required + max(FIRST_MODES, round((exact - required) * min(2, _MARGIN * excess)))
        if not exact and truncation(answer, errors.lost_odd, wanted) > aim:
            wanted += FIRST_MODES
        return Plan(min(most, wanted), refresh, ROUND_PAIRS)
    if moved:
        return Plan(exact, refresh, ROUND_PAIRS)
    missing = round(_FINAL_PAIRS / slack) - len(answer.approximation.evens)
    return Plan(exact, 0, missing) if missing > 0 else None
