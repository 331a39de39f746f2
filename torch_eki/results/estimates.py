"""A result's table of estimates, from which its printed form, its CSV file and its exports are all made."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks.finding import counted
from . import fields
from .record import Record
from .statistics import as_levels, deviations, quantiles
from .stop_reason import StopReason

NUMBERS = ("estimate", "std", "q05", "q50", "q95")
POSTERIOR, NO_ERROR_BAR = "posterior", "no error bar"

_LEVELS = (0.05, 0.5, 0.95)
_PRINTED_ROWS, _PRINTED_GROUPS = 30, 12
_PRINTED_CORRELATIONS = 3
_STRONG_CORRELATION = 0.95
_NEAR_TARGET = 1.1
_GOOD_ENDINGS = {
    StopReason.DISCREPANCY: "Fitted the data",
    StopReason.CONVERGED: "Converged",
    StopReason.COMPLETED: "Completed",
}


def draws(result: Record) -> tuple[tuple[str, ...], Tensor]:
    """Return the names and the (samples, parameters + levels) draws of all that was estimated, the noise included."""
    if result.noise_std is None:
        return result.names, result.ensemble
    levels = (free_name(name, result.names) for name in result.noise_names)
    return (*result.names, *levels), torch.cat([result.ensemble, result.noise_std.to(result.ensemble)], 1)


def free_name(name: str, taken: Sequence[str]) -> str:
    """Return `name`, with underscores in front if a user has it, or a vector of that name, among those `taken`."""
    stems = {other.partition("[")[0] for other in taken}
    while name.partition("[")[0] in stems:
        name = f"_{name}"
    return name


def table(result: Record, cells: bool = True) -> list[dict[str, Any]]:
    """Return a row a parameter and noise level. With several modes, each has its own rows, `mode` and `share`.

    Args:
        cells: Whether the cells of fields have rows too.
    """
    names, samples = draws(result)
    own: Any = slice(None) if cells or not result.fields else fields.other_columns(result.fields, len(result.names))
    if isinstance(own, list):
        kept = [*own, *range(len(result.names), len(names))]
        names, samples = tuple(names[column] for column in kept), samples[:, kept]
    count, levels = len(result.estimate[own]), as_levels(_LEVELS, samples.device)
    if not names:
        return []
    rows = []
    for mode in [0] if result.modes is None else result.modes.unique().tolist():
        part = samples if result.modes is None else samples[result.modes == mode]
        found = quantiles(part, levels)
        if result.marginals is not None:
            found[:, :count] = result.quantiles(_LEVELS)[:, own]
        estimate = found[1].clone()
        if mode == 0:
            estimate[:count] = result.estimate[own]
        notes: dict[str, Any] = {"spread": POSTERIOR if result.has_error_bars else NO_ERROR_BAR}
        notes |= {} if result.modes is None else {"mode": mode, "share": len(part) / len(samples)}
        for name, values in zip(names, torch.stack([estimate, deviations(part), *found], 1).tolist(), strict=True):
            rows.append({"parameter": name, **dict(zip(NUMBERS, values, strict=True)), **notes})
    return rows


def ending(result: Record) -> str:
    """Say in a few words how the run ended. Only a run without warnings gets words of success."""
    target = result.history[-1].target if result.history else None
    if not result.warnings:
        if result.stop_reason in _GOOD_ENDINGS:
            return _GOOD_ENDINGS[result.stop_reason]
        if target is not None and result.misfit <= _NEAR_TARGET * target:
            return _GOOD_ENDINGS[StopReason.DISCREPANCY]
    return f"Stopped ({result.stop_reason})"


def describe(result: Record, remedy: str = "Posterior()") -> str:
    """Return what `print` shows. `remedy` is what to use for error bars, if the rule gives none."""
    failed = f" ({result.failures} failed)" if result.failures else ""
    others = {"gradient": result.gradient_evaluations, "low-fidelity solve": result.low_fidelity_evaluations}
    beside = "".join(f", beside {counted(count, noun)}" for noun, count in others.items() if count)
    lines = [
        f"{ending(result)} after {counted(result.iterations, 'iteration')} and "
        f"{counted(result.model_evaluations, 'true solve')}{failed}{beside}, with misfit {result.misfit:.4g}."
    ]
    rows = table(result, cells=False)
    if result.modes is None or not rows:
        lines += _printed(result, rows)
    else:
        shares = {row["mode"]: row["share"] for row in rows}
        lines.append(f"The data allow {len(shares)} separate answers.")
        for mode, share in shares.items():
            lines.append(f"Mode {mode}, with {100 * share:.3g} % of the draws:")
            lines += _printed(result, [row for row in rows if row["mode"] == mode])
    lines += [fields.summary(name, one, result.ensemble, result.has_error_bars) for name, one in result.fields.items()]
    if not result.has_error_bars:
        advice = f" For error bars, use {remedy}." if result.history[-1].target is not None else ""
        lines.append(f"The spread is that of the final ensemble, and is not an error bar.{advice}")
    elif result.modes is None and (pairs := _strong_correlations(result)):
        lines.append(f"Strongly correlated: {pairs}.")
    if 1 < len(result.group_misfits) <= _PRINTED_GROUPS:
        groups = (
            f"{name} {misfit:.3g} ({count} observations)" for name, (misfit, count) in result.group_misfits.items()
        )
        lines.append(f"Misfit by group: {', '.join(groups)}.")
    lines += result.notes
    if result.first_failure:
        lines.append(f"First failure: {result.first_failure}")
    return "\n".join([*lines, *(f"Warning: {text}" for text in result.warnings)])


def digits(value: float, std: float, least: int = 5) -> int:
    """Return how many significant digits of `value` it takes to show a change of a tenth of `std`."""
    if not (0 < std < math.inf and 0 < abs(value) < math.inf):
        return least
    return min(15, max(least, 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(std))))


def with_error(value: float, std: float) -> str:
    """Write a value to the second digit of its standard deviation."""
    first, second = (
        f"{x:#.{n}g}".replace(".e", "e").rstrip(".") for x, n in ((value, digits(value, std, 1)), (std, 2))
    )
    plain = [f"{float(text):.0f}" if 1 <= abs(float(text)) < 1e6 and "e" in text else text for text in (first, second)]
    return " ± ".join(plain)


def _printed(result: Record, rows: Sequence[dict[str, Any]]) -> list[str]:
    if not rows:
        return []
    count = len(rows) - len(result.noise_names)
    heads = ("estimate", "std", "5 %", "50 %", "95 %") if result.has_error_bars else ("estimate", "spread")
    cells = [["parameter", *heads]]
    for row in [*rows[: min(count, _PRINTED_ROWS)], *rows[count : count + _PRINTED_ROWS]]:
        shown = digits(row["estimate"], row["std"]) if result.has_error_bars else 5
        cells.append([row["parameter"], *(f"{row[k]:.{5 if k == 'std' else shown}g}" for k in NUMBERS[: len(heads)])])
    first = max(len(line[0]) for line in cells)
    width = max(13, 2 + max(len(cell) for line in cells for cell in line[1:]))
    lines = [line[0].ljust(first) + "".join(cell.rjust(width) for cell in line[1:]) for line in cells]
    if count > _PRINTED_ROWS:
        lines.insert(1 + _PRINTED_ROWS, f"... and {counted(count - _PRINTED_ROWS, 'more parameter')}")
    return lines


def _strong_correlations(result: Record) -> str:
    """Name the pairs that the data hardly tell apart, if the ensemble is large enough to know."""
    if len(result.names) > _PRINTED_ROWS or len(result.ensemble) < 20:
        return ""
    matrix, names = result.correlation.tolist(), result.names
    pairs = [(row[j], names[j], names[i]) for i, row in enumerate(matrix) for j in range(i)]
    strong = sorted((pair for pair in pairs if abs(pair[0]) > _STRONG_CORRELATION), key=lambda pair: -abs(pair[0]))
    more = len(strong) - _PRINTED_CORRELATIONS
    texts = [f"{a} and {b} ({value:+.3f})" for value, a, b in strong[:_PRINTED_CORRELATIONS]]
    return ", ".join(texts + ([f"and {counted(more, 'more pair')}"] if more > 0 else []))
