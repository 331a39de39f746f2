"""A result as other libraries' objects. They are optional, and imported only here."""

import importlib
from typing import Any

from ..arguments import check_flag
from ..simulators.function import group_columns
from . import estimates
from .record import Record


def optional(name: str) -> Any:
    """Import the library behind the extra of the same name."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"This export needs {name}, which is not installed. Run: pip install {name}"
        ) from None


def draw_columns(result: Record) -> dict[str, Any]:
    """Return a (samples,) array a parameter and noise level, and what else must be known of each sample."""
    names, samples = estimates.draws(result)
    columns: dict[str, Any] = dict(zip(names, samples.cpu().numpy().T.copy(), strict=True))
    if result.modes is not None:
        columns[estimates.free_name("mode", names)] = result.modes.cpu().numpy().copy()
    if not result.has_error_bars:
        columns[estimates.free_name("spread", names)] = [estimates.NO_ERROR_BAR] * len(samples)
    return columns


def to_pandas(result: Record, draws: bool) -> Any:
    check_flag("draws", draws)
    pandas = optional("pandas")
    if draws:
        return pandas.DataFrame(draw_columns(result)).rename_axis("draw")
    index = "parameter" if result.modes is None else ["mode", "parameter"]
    return pandas.DataFrame(estimates.table(result)).set_index(index)


def to_arviz(result: Record) -> Any:
    if not result.has_error_bars:
        raise ValueError(
            "Expected draws from a posterior, got an ensemble whose spread is no error bar. ArviZ would show it as "
            "one. Run Posterior(), or take the members from to_pandas(draws=True)."
        )
    arviz = optional("arviz")
    names, samples = estimates.draws(result)
    values = samples.cpu().numpy()[None]
    posterior: dict[str, Any] = {}
    coords, dims = {}, {}
    for name, columns in group_columns(names).items():
        if name in names:  # a scalar, beside which a user may have named others "name[...]"
            posterior |= {names[column]: values[..., column].copy() for column in columns}
            continue
        labels = [names[column][len(name) + 1 : -1] for column in columns]
        posterior[name], dims[name] = values[..., columns], [f"{name}_dim_0"]
        coords[dims[name][0]] = [int(label) for label in labels] if all(map(str.isdecimal, labels)) else labels
    if clash := {"chain", "draw"} & set(posterior):
        raise ValueError(f"ArviZ keeps the name {clash.pop()!r} for itself, got a parameter so named. Rename it.")
    groups = {"posterior": posterior}
    if result.modes is not None:
        groups["sample_stats"] = {"mode": result.modes.cpu().numpy()[None].copy()}
    if arviz.__version__.startswith("0."):  # the last series for Python 3.11
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    data.posterior.attrs.update(
        inference_library="torch_eki", stop_reason=str(result.stop_reason), warnings="\n".join(result.warnings)
    )
    return data
