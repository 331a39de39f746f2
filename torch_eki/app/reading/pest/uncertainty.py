"""The prior and the noise that a PEST control file implies, by the rules of PESTPP-IES."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ....arguments import check_number
from ....problem.noise.settings import ESTIMATE
from ....problem.priors.bounded import BoundedTransform
from ....problem.priors.prior import Prior
from .control import Control, column, some, through_pyemu

_SIGMA_RANGE = 4.0  # PEST++'s default number of standard deviations between a parameter's bounds
_PRINTED_PRECISION = 1e-6  # of a matrix in a text file, which can leave an eigenvalue a little below 0
_MOST_GROUPS = 20


@dataclass(frozen=True)
class Spread:
    """The (rows,) `std` of each row of a table, a (rows,) word on its `source`, and the (rows, rows) `correlation`."""

    std: np.ndarray
    source: np.ndarray
    correlation: np.ndarray | None = None


def prior_of(control: Control) -> tuple[Prior, list[str]]:
    """Return the prior of the adjustable parameters, under PEST's names, and the lines that describe it."""
    table = control.adjustable
    low, start, high = (table[name].to_numpy(float) for name in ("parlbnd", "parval1", "parubnd"))
    log, mean = (table.partrans == "log").to_numpy(), column(table, "mean")
    center = np.where((low <= mean) & (mean <= high), mean, start)
    width = high - low
    width[log] = np.log10(high[log] / low[log])
    sigmas = _sigma_range(control)
    spread = _spread(control, "parcov", table, width / sigmas, f"bounds / {sigmas:g}")
    marginals = {"center": center, "std": spread.std, "low": low, "high": high, "log": log}
    blocks: dict[str, Any] = {}
    order = []
    for rows, factor in _blocks(control, spread, table.pargp.to_numpy()):
        own = {name: torch.from_numpy(values[rows]) for name, values in marginals.items()}
        blocks[f"block {len(blocks)}"] = BoundedTransform(**own, factor=factor)
        order += table.parnme.iloc[rows].tolist()
    prior = Prior(blocks)
    prior.names, prior.shapes = tuple(order), dict.fromkeys(order, ())
    kinds = np.where(log, "log10 is normal", "normal")
    shown = {"law": kinds, "centre": center, "SD": spread.std, "SD from": spread.source, "lower": low, "upper": high}
    return prior, ["The prior, which is cut at the bounds:", *_by_group(table.pargp.to_numpy(), "parameters", shown)]


def noise_of(control: Control, given: Any) -> tuple[Spread, list[str]]:
    """Return the noise on the measured observations, and the lines that describe it.

    Args:
        given: `problem.noise_std`: a number or "estimate", for all groups or by group, in place of the file's own.
            A level that is estimated is NaN.
    """
    table = control.measured
    groups = table.obgnme.to_numpy()
    spread = _spread(control, "obscov", table, 1 / table.weight.to_numpy(float), "1 / weight")
    if given is not None:
        by_group = given if isinstance(given, dict) else dict.fromkeys(groups, given)
        for group, std in by_group.items():
            if not (rows := groups == str(group).lower()).any():
                raise ValueError(f"problem.noise_std must name observation groups ({some(groups)}), got {group!r}.")
            if std != ESTIMATE:
                check_number(f"problem.noise_std of {group}", std)
            elif spread.correlation is not None:
                raise ValueError("problem.noise_std must be numbers beside a covariance matrix, got estimate.")
            spread.std[rows], spread.source[rows] = math.nan if std == ESTIMATE else std, "problem.noise_std"
    shown = {"values": table.obsval.to_numpy(float), "SD": spread.std, "SD from": spread.source}
    lines = ["The noise, which is normal:", *_by_group(groups, "observations", shown)]
    if (spread.source == "1 / weight").any():
        lines.append(
            "If the weights only balance the groups, the error bars will be wrong. Then set problem.noise_std."
        )
    return spread, lines


def _sigma_range(control: Control) -> float:
    given = control.options.get("par_sigma_range", _SIGMA_RANGE)
    try:
        check_number("par_sigma_range", sigmas := float(given))
    except ValueError:
        raise ValueError(f"{control.path.name}: par_sigma_range must be a positive number, got {given!r}.") from None
    return sigmas


def _spread(control: Control, option: str, table: Any, default: np.ndarray, source: str) -> Spread:
    """A covariance file comes first, then a row's own standard_deviation, and then the (rows,) `default`."""
    if (file := control.options.get(option)) is None:
        own = column(table, "standard_deviation")
        return Spread(np.where(own > 0, own, default), np.where(own > 0, "standard_deviation", source).astype(object))
    variances, matrix = _covariance(control, file, list(table.index))
    if not (good := np.isfinite(variances) & (variances > 0)).all():
        raise ValueError(f"{file} must hold positive variances, got none for {some(table.index[~good])}.")
    std, sources = np.sqrt(variances), np.full(len(table), file, object)
    if matrix is None or not (correlated := (matrix != 0).sum(1) > 1).any():
        return Spread(std, sources)
    sources[correlated] = f"{file}, correlated"
    correlation = matrix / std / std[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=100 * _PRINTED_PRECISION):
        raise ValueError(f"{file} must hold a symmetric matrix of finite numbers, got another.")
    return Spread(std, sources, (correlation + correlation.T) / 2)


def _covariance(control: Control, file: str, names: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the (names,) variances in a PEST matrix or uncertainty file, and the matrix unless it is diagonal."""
    if not (path := control.file(file)).is_file():
        raise ValueError(f"Expected the covariance file that {control.path.name} names, got nothing at {path}.")
    with path.open("rb") as start, through_pyemu(path) as pyemu:
        if path.suffix.lower() == ".unc":
            found = pyemu.Cov.from_uncfile(str(path), control.pst)
        elif path.suffix.lower() == ".csv":
            found = pyemu.Matrix.from_csv(str(path))
        else:
            found = (pyemu.Matrix.from_binary if b"\0" in start.read(64) else pyemu.Matrix.from_ascii)(str(path))
    places = [{str(name).lower(): at for at, name in enumerate(axis)} for axis in (found.row_names, found.col_names)]
    if absent := [name for name in names if name not in places[0] or name not in places[1]]:
        raise ValueError(f"{file} must have a row and a column for each name in use, got none for {some(absent)}.")
    rows, columns = ([known[name] for name in names] for known in places)
    if found.isdiagonal:
        return np.asarray(found.x, float).ravel()[rows], None
    matrix = np.asarray(found.x, float)[np.ix_(rows, columns)]
    return matrix.diagonal().copy(), matrix


def _blocks(control: Control, spread: Spread, groups: np.ndarray) -> Iterator[tuple[np.ndarray, torch.Tensor | None]]:
    """Yield the rows of each set of correlated parameters with its Cholesky factor, and of each group's others."""
    from scipy.sparse.csgraph import connected_components

    keys: Sequence[Any] = groups.tolist()
    if spread.correlation is not None:
        labels = connected_components(spread.correlation != 0, directed=False)[1]
        sizes = np.bincount(labels)
        keys = [int(label) if sizes[label] > 1 else group for label, group in zip(labels, groups, strict=True)]
    blocks: dict[Any, list[int]] = {}
    for row, key in enumerate(keys):
        blocks.setdefault(key, []).append(row)
    for key, rows in blocks.items():
        own = None if spread.correlation is None or isinstance(key, str) else spread.correlation[np.ix_(rows, rows)]
        yield np.array(rows), None if own is None else _factor(own, control.options["parcov"])


def _factor(correlation: np.ndarray, file: str) -> torch.Tensor:
    """Return the Cholesky factor of a (size, size) matrix, which a smooth variogram makes nearly singular."""
    matrix = torch.from_numpy(correlation)
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    # Errors of that precision in every entry move an eigenvalue by about the root of the size times as much.
    for nugget in (0, _PRINTED_PRECISION, 10 * _PRINTED_PRECISION * math.sqrt(len(matrix))):
        factor, failed = torch.linalg.cholesky_ex(matrix.lerp(identity, nugget))
        if not failed:
            return factor
    raise ValueError(f"{file} must hold a covariance matrix, got one that is not positive definite.")


def _by_group(groups: np.ndarray, counted: str, columns: dict[str, np.ndarray]) -> list[str]:
    """Write a table with a line for each of the (rows,) `groups`, and the range of each of the (rows,) `columns`."""

    def summed_up(values: np.ndarray) -> str:
        if values.dtype.kind != "f":
            return "; ".join(dict.fromkeys(values))
        if np.isnan(values).any():
            return "estimated"
        return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))

    names = list(dict.fromkeys(groups))
    parts = {name: groups == name for name in names[:_MOST_GROUPS]}
    if rest := names[_MOST_GROUPS:]:
        parts[f"({len(rest)} more)"] = np.isin(groups, rest)
    lines = [["group", counted, *columns]]
    lines += [[name, str(rows.sum()), *(summed_up(c[rows]) for c in columns.values())] for name, rows in parts.items()]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
