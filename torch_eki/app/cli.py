"""The torch-eki command."""

import importlib
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig

from .reading import config, problem_file
from .running import launching
from .running.stopping import Stopped, stoppable

_FLAGS_WITH_VALUES = re.compile(r"-(c|p|i|cp|cn|cd|-cfg|-package|-info|-config-\w+|-experimental-rerun)")

launching.register()


def main() -> None:
    """Run the command line. Every failure ends in one short message, unless HYDRA_FULL_ERROR=1."""
    full_error = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra pass errors on, instead of printing a traceback
    try:
        if sys.argv[1:2] == ["report"]:
            from .writing import report

            report.main(sys.argv[2:])
        else:
            given = ["check=true", *sys.argv[2:]] if sys.argv[1:2] == ["check"] else sys.argv[1:]
            sys.argv[1:], name = _hydra_arguments(given)
            with stoppable():
                hydra.main(str(config.FOLDER), name, version_base="1.3")(_task)()
    except KeyboardInterrupt:
        print(f"Interrupted.{_left_in_queue()}", file=sys.stderr)
        sys.exit(130)
    except Stopped as stop:
        with suppress(OSError):  # after SIGHUP the terminal is gone
            print(f"{stop}{_left_in_queue()}", file=sys.stderr)
        sys.exit(128 + stop.number)
    except Exception as error:
        if full_error:
            raise
        message = str(error).partition("Config search path:")[0].strip() or type(error).__name__
        if 'Could not detect "srun"' in message:  # submitit's words, inside Hydra's
            message = "launcher=slurm needs Slurm, got no srun on the PATH. Run this on the cluster's login node."
        elif merged := re.match(r"Error merging override \+*([^=]+)=", message):
            message += (
                f"\nIt does not fit into the present value. To replace that, write: '~{merged[1]}' +{merged[1]}=..."
            )
        elif isinstance(error, HydraException):
            message += "\nSee torch-eki --help for the settings."
        sys.exit(f"Error: {message}")


def _left_in_queue() -> str:
    """A sweep's Slurm jobs outlive the command, so that logging out does not end them."""
    if not any(re.fullmatch(r"(hydra/)?launcher=(submitit_)?slurm", argument) for argument in sys.argv[1:]):
        return ""
    return " Jobs that were submitted go on. To end them, find their numbers with squeue --me, and use scancel."


def _task(settings: DictConfig) -> None:
    from .running.job import run_job

    run_job(settings)


def _hydra_arguments(given: list[str]) -> tuple[list[str], str]:
    """Take out a problem file, and return the rest with the name of the primary config."""
    flags, overrides, files = [], [], []
    for previous, argument in zip(["", *given], given, strict=False):
        if argument.startswith("-") or _FLAGS_WITH_VALUES.fullmatch(previous):
            flags.append(argument)
        elif Path(argument).is_file() or ("=" not in argument and argument.lower().endswith((".yaml", ".yml"))):
            files.append(argument)
        elif "=" not in argument and not argument.startswith("~"):
            raise ValueError(
                f"Expected a problem file or a setting such as seed=1, got {argument!r}. The commands check and "
                "report go first, and a run needs none. See torch-eki --help."
            )
        else:
            # Hydra's users are used to +experiment=, which it refuses for a group that has a default.
            overrides.append(re.sub(r"^\+(?=(experiment|launcher)=)", "", argument))
            _check_launcher(overrides[-1])
    if len(files) > 1:
        raise ValueError(f"Expected one problem file, got {', '.join(files)}. Run them one by one.")
    # Overrides go first, because Hydra takes them only in one unbroken row.
    return overrides + flags, problem_file.register(Path(files[0])) if files else "config"


def _check_launcher(override: str) -> None:
    found = re.fullmatch(r"(?:hydra/)?launcher=(?:(joblib)|slurm|submitit_\w+)", override)
    if found:
        extra, plugin = ("joblib", "joblib") if found[1] else ("slurm", "submitit")
        try:
            importlib.import_module(f"hydra_plugins.hydra_{plugin}_launcher")
        except ImportError:
            raise ValueError(
                f"{override} needs the {extra} extra. In the checkout, run: pip install '.[{extra}]'"
            ) from None
