"""What a result tells of the search."""

from typing import Any

from ..checks.finding import counted
from .search.search import Search

_LISTED = 10  # basins; the rest have no mass


def report(search: Search) -> dict[str, Any]:
    """Return the "diagnostics" and the "notes" of `Outcome.reported`."""
    prior, modes, starts = search.ledger.problem.prior, search.modes, len(search.tried)
    basins = [
        {
            "starts": basin.starts,
            "mode": basin in modes,
            "cost": basin.minimum.cost - search.best.cost,
            "parameters": dict(
                zip(prior.names, prior.to_physical(basin.minimum.model.solve.latent[None])[0].tolist(), strict=True)
            ),
        }
        for basin in search.basins[:_LISTED]
    ]
    reached = [mode.starts for mode in modes]
    elsewhere, others = sum(basin.starts for basin in search.basins) - sum(reached), len(search.basins) - len(modes)
    parts = [f"{' and '.join(map(str, reached))} reached the {'mode' if len(modes) == 1 else f'{len(modes)} modes'}"]
    parts += [f"{elsewhere} ended in {counted(others, 'basin')} without mass"] if others else []
    parts += [f"{lost} had to be given up"] if (lost := starts - sum(reached) - elsewhere) else []
    diagnostics = {"starts": starts, "basins": basins, "missed_mode_chance": search.missed}
    return {"diagnostics": diagnostics, "notes": (f"The search made {counted(starts, 'start')}: {'; '.join(parts)}.",)}
