"""The torch-eki command."""

import importlib
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig

from .reading import config, problem_file
from .running import launching
from .running.stopping import Stopped, stoppable
from .writing import streams
from .writing.console import for_hydra, refused_by_system

_FLAGS_WITH_VALUES = re.compile(r"-(c|p|i|cp|cn|cd|-cfg|-package|-info|-config-\w+|-experimental-rerun)")
# Hydra does not know the keys of these sections, whose default is null, and would ask for a plus sign. We check them.
_OPTIONAL_KEYS = re.compile(r"problem\.(noise|low_fidelity|forecast|candidates)\.\w+=")

launching.register()


def main() -> None:
    """Run the command line. Every failure ends in one short message, unless HYDRA_FULL_ERROR=1."""
    full_error = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra pass errors on, instead of printing a traceback
    streams.prepare_console()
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
        sys.exit(f"Error: {_message(error)}")


def _message(error: Exception) -> str:
    """Say what went wrong outside a job. A job's own failure is already put into words."""
    cause = error if isinstance(error, RuntimeError) else error.__cause__ or error  # logging hides it in a ValueError
    if isinstance(cause, OSError) and cause.errno:
        return refused_by_system(cause)
    message = str(error).partition("Config search path:")[0].strip() or type(error).__name__
    if 'Could not detect "srun"' in message:  # submitit's words, inside Hydra's
        return "launcher=slurm needs Slurm, got no srun on the PATH. Run this on the cluster's login node."
    if isinstance(error, OverrideParseException):
        return (
            f"Expected a setting such as seed=1, got {error.override}\nA value with spaces, brackets or letters "
            f"outside ASCII needs quotes inside the shell's, as in \"key='run(2)'\". Hydra says: {message}"
        )
    if merged := re.match(r"Error merging override \+*([^=]+)=", message):
        replace = f"'~{merged[1]}' +{merged[1]}=..."
        return f"{message}\nIt does not fit into the present value. To replace that, write: {replace}"
    return f"{message}\nSee torch-eki --help for the settings." if isinstance(error, HydraException) else message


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
        elif Path(argument).is_file() or ("=" not in argument and argument.lower().endswith((".yaml", ".yml", ".pst"))):
            files.append(argument)
        elif "=" not in argument and not argument.startswith("~"):
            raise ValueError(
                f"Expected a problem file or a setting such as seed=1, got {argument!r}. The commands check and "
                "report go first, and a run needs none. See torch-eki --help."
            )
        else:
            # Hydra's users are used to +experiment=, which it refuses for a group that has a default.
            argument = re.sub(r"^\+(?=(experiment|launcher)=)", "", argument)
            overrides.append(_with_quotes(f"++{argument}" if _OPTIONAL_KEYS.match(argument) else argument))
            _check_launcher(overrides[-1])
    if len(files) > 1:
        raise ValueError(f"Expected one problem file, got {', '.join(files)}. Run them one by one.")
    folders = [
        Path(flag.partition("=")[2] or following)
        for flag, following in zip(flags, [*flags[1:], ""], strict=False)
        if flag.partition("=")[0] in ("-cd", "--config-dir")
    ]
    name = problem_file.register(Path(files[0]), folders) if files else "config"
    # Overrides go first, because Hydra takes them only in one unbroken row.
    return _with_targets(overrides) + flags, name


def _with_quotes(override: str) -> str:
    """Give a folder's name the quotes that Hydra needs and the user, who typed those of the shell, does not expect."""
    key, _, folder = override.partition("=")
    if key not in ("hydra.run.dir", "hydra.sweep.dir"):
        return override
    with suppress(OverrideParseException):
        (parsed,) = OverridesParser.create().parse_overrides([override])
        if not parsed.is_sweep_override() and isinstance(parsed.value(), str):
            return override
    return f"{key}={for_hydra(folder)}"


def _with_targets(overrides: list[str]) -> list[str]:
    """Let update._target_=... stand alone. Hydra would lay it over the default rule's keys, and ask for plus signs."""
    keys = [override.lstrip("+").partition("=")[0] for override in overrides]
    for group in ("method", "update"):
        if f"{group}._target_" in keys and not {group, f"~{group}"} & set(keys):
            overrides = [re.sub(rf"^\+*(?={group}\.)", "++", override) for override in overrides]
            overrides.append(f"{group}={config.BY_TARGET}")
    return overrides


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
