"""When to stop starting descents: once a mode that was missed has become unlikely."""

# The odds, before any start, that the posterior has one more mode. About one smooth model in ten has a twin that no
# image reveals. A rival basin, or a fit that the noise does not vouch for, makes it as likely as not.
SMOOTH, RUGGED = 0.1, 1.0
_ENOUGH = 0.025  # the chance of a missed mode at which the search stops
_CHEAP = 15  # solves; a search that has cost fewer can afford to halve that chance once more
DOUBTFUL = 0.2  # the chance from which a search that was cut short is reported


def chance_of_one_more(known: int, hits: int, odds: float) -> float:
    """Return the chance of one more basin that is as easy to reach as so many `known` ones, by Bayes' rule.

    If there were one, each of the `hits`, the blind starts that ended in a known one, would have avoided it with the
    chance known / (known + 1). A start that ended elsewhere says nothing either way.
    """
    odds *= (known / (known + 1)) ** hits
    return odds / (1 + odds)


def is_enough(chance: float, solves: int) -> bool:
    """Say whether a search that has cost so many `solves` may stop at this `chance` of a missed mode."""
    return chance < _ENOUGH / (2 if solves < _CHEAP else 1)
