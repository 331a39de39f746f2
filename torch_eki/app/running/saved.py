"""from_result=FOLDER: a forecast or a ranking from the saved result of an earlier run, with no new fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...decisions.worth import check_rankable
from ...results import bands
from ...results.basis import basis_of, difference
from ...results.estimates import counted
from ...results.result import Result
from ..writing import figures
from ..writing.console import Console, shown
from ..writing.decisions import Decisions
from ..writing.outputs import RESULT_FILE


def load_saved(console: Console) -> Result:
    """Return the result that the job's settings name, if it is one of the job's problem and there is a use for it."""
    case, path = console.case, Path(str(console.settings["from_result"])).expanduser()
    if case.forecast is None and case.candidates is None:
        raise ValueError("from_result needs problem.forecast or problem.candidates, got neither. Add one to the file.")
    result = Result.load(path / RESULT_FILE if path.is_dir() else path)
    try:
        bands.check_pair(case.problem, result)
    except ValueError as error:
        raise ValueError(f"In from_result: {error}") from None
    if result.basis and (differs := difference(result.basis, basis_of(case.problem))):
        raise ValueError(
            f"from_result must be a fit to this problem's data, got one to other data: {differs}. "
            "Leave from_result out to fit these."
        )
    if case.candidates is not None:
        check_rankable(result)
    return result


def run_saved(console: Console) -> None:
    """Write the files of the forecast and the candidates into the job's folder."""
    result, folder = load_saved(console), console.folder

    def show(drawn: Mapping[str, Any]) -> None:
        for name, figure in drawn.items():
            figures.save(figure, folder / f"{name}.png")

    console.say([f"Using the fit in {console.settings['from_result']}"])
    warnings = [*result.warnings, *Decisions(console, show).make(result)]
    console.warn(warnings)
    verdict = f"{counted(len(warnings), 'warning')} above to read" if warnings else "no warnings"
    console.say([f"\nFiles are in {shown(folder)}", f"Done, with no new fit and {verdict}."])
