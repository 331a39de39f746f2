"""A PEST control file as pyEMU reads it, and what in it cannot be used."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ....simulators.pest import Interface, instruction_names

# PEST++'s options that say what the problem is, each with its other spellings. The rest steer its own algorithms.
_OPTIONS = {
    "parcov": ("parameter_covariance", "parcov_filename"),
    "obscov": ("observation_covariance", "obscov_filename"),
    "forecasts": ("predictions",),
    "par_sigma_range": (),
    "tpl_force_decimal": (),
    "ies_parameter_ensemble": ("ies_par_en", "ies_par_csv", "ies_parameter_csv"),
    "ies_observation_ensemble": ("ies_obs_en", "ies_obs_csv", "ies_observation_csv"),
    "tie_by_group": ("tie_by_groups",),
    "additional_ins_delimiters": (),
}
_INEQUALITIES = ("l_", "less", "g_", "greater", "<@", ">@")  # how the names of their groups begin
_REGULARIZATION = "regul"
_GROUPS_SECTION = re.compile(r"^\* *observation groups[ \t]*$(.*?)(?=^\*|\Z)", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_MOST_NAMED = 5


@contextlib.contextmanager
def through_pyemu(what: Path | str) -> Iterator[Any]:
    """Provide pyEMU, keep it quiet, and turn its errors, which are all of one kind, into a refusal of `what`."""
    try:
        import pyemu
    except ImportError:
        raise ValueError(
            "A PEST control file needs the pest extra. In the checkout, run: pip install '.[pest]'"
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            yield pyemu
    except Exception as error:
        raise ValueError(f"pyEMU cannot read {what}: {' '.join(str(error).split()) or repr(error)}") from None


def some(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:_MOST_NAMED]) + (
        f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    )


def column(table: Any, name: str) -> np.ndarray:
    """Return an optional column of one of pyEMU's tables as (rows,) numbers, with NaN where it has none."""
    import pandas

    given = pandas.to_numeric(table[name], errors="coerce") if name in table else np.full(len(table), np.nan)
    return np.array(given, float)


@dataclass(frozen=True)
class Control:
    """Attributes:
    pst: pyEMU's `Pst`.
    options: PEST++'s, under one spelling each.
    """

    path: Path
    pst: Any
    options: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Control":
        """Read a control file, and refuse it with a list of all in it that is not supported."""
        if not path.is_file():
            raise ValueError(f"Expected a PEST control file at {path}, got none. Check the path.")
        with through_pyemu(path) as pyemu:
            pst = pyemu.Pst(str(path), parse_metadata=False)
        spelt = {other: name for name, others in _OPTIONS.items() for other in others}
        given = {str(key).strip().lower(): str(value).strip().strip("'\"") for key, value in pst.pestpp_options.items()}
        control = cls(path, pst, {spelt.get(key, key): value for key, value in given.items() if value})
        if faults := list(control._unsupported()):
            raise ValueError(f"{path.name} cannot be run as it stands:" + "".join(f"\n- {fault}" for fault in faults))
        return control

    @property
    def adjustable(self) -> Any:
        """The table of the parameters that are estimated."""
        return self.pst.parameter_data[self.pst.parameter_data.partrans.isin(["none", "log"])]

    @property
    def measured(self) -> Any:
        """The table of the observations that count."""
        table = self.pst.observation_data
        return table[(table.weight > 0) & ~self._regularizes(table)]

    @property
    def forecasts(self) -> list[str]:
        return list(dict.fromkeys(re.findall(r"[^\s,]+", self.options.get("forecasts", "").lower())))

    def file(self, name: str) -> Path:
        return self.path.parent / _plain(name)

    def ratios(self, order: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return which adjustable parameter in `order` each parameter follows, or -1, and by which factor."""
        table, places = self.pst.parameter_data, {name: place for place, name in enumerate(order)}
        tied, start = (table.partrans == "tied").to_numpy(), table.parval1.to_numpy(float)
        parents = np.where(tied, self._parents, table.parnme)
        sources = np.array([places.get(parent, -1) for parent in parents])
        factors = np.where(sources < 0, start, 1.0)
        factors[tied] = start[tied] / table.parval1[parents[tied]].to_numpy(float)
        return sources, factors

    def interface(self, order: Sequence[str]) -> Interface:
        """How to run the model, given the adjustable parameters in this `order`."""
        table, (sources, factors) = self.pst.parameter_data, self.ratios(order)
        return Interface(
            tuple(self.pst.model_command),
            _pairs(self.pst.model_input_data),
            _pairs(self.pst.model_output_data),
            names=tuple(table.parnme),
            sources=sources,
            factors=factors * table.scale.to_numpy(float),
            offsets=table.offset.to_numpy(float),
            decimal=self._is_on("tpl_force_decimal"),
        )

    def notes(self) -> Iterator[str]:
        """Say what is left aside without harm."""
        tables = (self.pst.observation_data, self.pst.prior_information)
        if count := sum(int((self._regularizes(table) & (table.weight > 0)).sum()) for table in tables if len(table)):
            yield f"Regularization constraints are left out ({count}). The prior takes their place."
        if idle := [*(key for key in self.options if key not in _OPTIONS), *filter(_is_heading, self.pst.comments)]:
            yield f"These settings of PEST's own algorithms are not used: {', '.join(idle)}."

    def doubts(self) -> Iterator[str]:
        """Say where the problem may not be the one that was meant."""
        for ensemble, matrix, what in (("parameter", "parcov", "prior"), ("observation", "obscov", "noise")):
            if (file := self.options.get(f"ies_{ensemble}_ensemble")) and matrix not in self.options:
                yield (
                    f"The ensemble {file} is not used, so the {what} has no correlations. If it was drawn with some, "
                    f"save that covariance matrix, and name it in {self.path.name} with ++{matrix}(FILE)."
                )

    @property
    def _parents(self) -> np.ndarray:
        table = self.pst.parameter_data
        return np.array([str(name).lower() for name in table.get("partied", [""] * len(table))], object)

    def _is_on(self, option: str) -> bool:
        return self.options.get(option, "false").lower() not in ("false", "f", "0", "no")

    def _regularizes(self, table: Any) -> Any:
        """Say which rows of a table are Tikhonov constraints. An observation is one only in that mode."""
        in_mode = table is self.pst.prior_information or self.pst.control_data.pestmode.lower().startswith("regul")
        return table.obgnme.str.lower().str.startswith(_REGULARIZATION) & in_mode

    def _unsupported(self) -> Iterator[str]:
        yield from self._parameter_faults()
        yield from self._observation_faults()
        yield from self._file_faults()
        if (mode := self.pst.control_data.pestmode.lower()).startswith(("prediction", "pareto")):
            yield f"The mode {mode} is not supported. Use estimation, and name any forecasts with ++forecasts()."
        for option in ("tie_by_group", "additional_ins_delimiters"):
            if self._is_on(option):
                yield f"The option {option} is not supported."

    def _parameter_faults(self) -> Iterator[str]:
        table, free = self.pst.parameter_data, self.adjustable
        parents = set(free.parnme[free.parval1 != 0])
        rules = [
            (table, ~table.partrans.isin(["none", "log", "fixed", "tied"]), "must be none, log, fixed or tied"),
            (table, table.parnme.duplicated(), "must be listed once"),
            (
                table,
                (table.partrans == "tied") & np.array([parent not in parents for parent in self._parents]),
                "must be tied to an adjustable one whose initial value is not 0",
            ),
            (
                free,
                ~((free.parlbnd <= free.parval1) & (free.parval1 <= free.parubnd) & (free.parlbnd < free.parubnd)),
                "must start between two different bounds",
            ),
            (free, (free.partrans == "log") & (free.parlbnd <= 0), "must have positive bounds to be log-transformed"),
            (free, free.scale == 0, "must have a scale other than 0"),
            (free, column(free, "dercom") > 1, "must have DERCOM 1: commands for derivatives are not supported"),
            (table, column(table, "cycle") >= 0, "must have no cycle: sequential assimilation is not supported"),
        ]
        for rows, broken, rule in rules:
            if broken.any():
                yield f"These parameters {rule}: {some(rows.parnme[broken])}."
        if not len(free):
            yield "No parameter is adjustable."

    def _observation_faults(self) -> Iterator[str]:
        table, equations = self.measured, self.pst.prior_information
        if not len(table):
            yield "No observation has a weight above 0."
        limited = ~np.isnan(column(table, "less_than")) | ~np.isnan(column(table, "greater_than"))
        if (rows := limited | table.obgnme.str.startswith(_INEQUALITIES)).any():
            yield f"Inequality observations are not supported: the groups {some(table.obgnme[rows])}. Set weights of 0."
        if len(equations) and (rows := (equations.weight > 0) & ~self._regularizes(equations)).any():
            yield (
                f"Prior information is not supported: {some(equations.pilbl[rows])}. Set its weights to 0, and state "
                "it through the initial values and ++parcov()."
            )
        if absent := [name for name in self.forecasts if name not in self.pst.observation_data.index]:
            yield f"These forecasts are no observations: {some(absent)}."
        # pyEMU passes over this section, in which a group's second word names its covariance matrix.
        section = _GROUPS_SECTION.search(self.path.read_text(errors="replace"))
        lines = [line.partition("#")[0].lower().split() for line in (section[1] if section else "").splitlines()]
        if groups := [words[0] for words in lines if len(words) > 1 and words[0] in set(table.obgnme)]:
            yield f"A group's own covariance matrix is not supported: {some(groups)}. Name one for all with ++obscov()."

    def _file_faults(self) -> Iterator[str]:
        templates, instructions = _pairs(self.pst.model_input_data), _pairs(self.pst.model_output_data)
        every = [name for pair in (*templates, *instructions) for name in pair]
        if outside := [name for name in every if PureWindowsPath(name).anchor or ".." in Path(name).parts]:
            yield f"Each solve runs in a copy of the control file's folder, so these must be in it: {some(outside)}."
        elif absent := [name for name, _ in (*templates, *instructions) if not self.file(name).is_file()]:
            yield f"These files are missing: {some(absent)}."
        else:
            yield from self._instruction_faults([name for name, _ in instructions])

    def _instruction_faults(self, files: list[str]) -> Iterator[str]:
        read, listed = set[str](), set(self.pst.observation_data.obsnme)
        try:
            for name in files:
                with through_pyemu(f"the instruction file {name}"):
                    read |= instruction_names(self.file(name))
        except ValueError as error:
            yield str(error)
            return
        if absent := sorted(listed - read):
            yield f"No instruction reads these observations: {some(absent)}. pyEMU stops at a file's first blank line."
        if unknown := sorted(read - listed):
            yield f"These observations are read, but are not in the control file: {some(unknown)}."


def _is_heading(text: Any) -> bool:
    return str(text).startswith("*")


def _plain(name: str) -> str:
    return Path(name.strip("'\"").replace("\\", "/")).as_posix()


def _pairs(files: Any) -> tuple[tuple[str, str], ...]:
    return tuple((_plain(ours), _plain(own)) for ours, own in zip(files.pest_file, files.model_file, strict=True))
