"""One job of the command: build the problem, run its repeats, and write its folder."""

import logging
import shlex
import traceback
from collections import Counter
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ... import PC, InversionError, Iteration, RegularizingEKI, Result, invert
from ...checks import check_flag, check_integer
from ..reading import config
from ..reading.case import Case
from ..reading.devices import choose_device
from ..reading.examples import example_case
from ..reading.own_problem import own_case
from ..reading.settings import UPDATES, build, build_method, check_choice
from ..writing import outputs, summary
from ..writing.board import Board
from ..writing.outputs import ERROR_FILE

_DTYPES = {"float64": torch.float64, "float32": torch.float32}

log = logging.getLogger("torch_eki")


def run_job(given: DictConfig) -> None:
    """Run the job that Hydra has set up. A failure is also written to its folder, where reports find it."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    sweep = Path(hydra.sweep.dir) if hydra.mode == RunMode.MULTIRUN else None
    (folder / ERROR_FILE).unlink(missing_ok=True)
    earlier = _written(folder)
    kind, other = ("sweep", "run") if sweep else ("run", "sweep")
    given_keys = {override.partition("=")[0] for override in hydra.overrides.hydra}
    if f"hydra.{other}.dir" in given_keys and f"hydra.{kind}.dir" not in given_keys:
        log.warning("Warning: a %s ignores hydra.%s.dir and starts afresh. Use hydra.%s.dir.", kind, other, kind)
    try:
        with ExitStack() as stack:
            varied = config.varied(sweep, hydra.overrides.task) if sweep else {}
            _Job(config.plain(given), folder, sweep, int(hydra.job.num) if sweep else 0, varied, stack).run()
    except Exception as error:
        message = _explain(error, folder)
        # A refusal that left an earlier run's results alone does not make that run a failure.
        if not (isinstance(error, ValueError | TypeError) and earlier is not None and earlier == _written(folder)):
            with suppress(OSError):
                (folder / ERROR_FILE).write_text(f"{message}\n\n{traceback.format_exc()}", encoding="utf-8")
        if sweep:
            log.error("%s failed: %s", folder.name, message)
            message = f"Job {folder.name} failed: {message}\nTo list all failed jobs: torch-eki report {_shown(sweep)}"
        raise RuntimeError(message) from error  # a plain type, which every launcher can send back


def _written(folder: Path) -> int | None:
    """Return when the folder's summary was written, if it has one."""
    return (folder / summary.FILE).stat().st_mtime_ns if (folder / summary.FILE).exists() else None


def _explain(error: Exception, folder: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = Path(frames[-1].filename).is_relative_to(Path(__file__).parents[2])
    if isinstance(error, OmegaConfBaseException) or (
        ours and isinstance(error, ValueError | TypeError | InversionError)
    ):
        return str(error)
    return f"{type(error).__name__}: {error}\nThe traceback is in {_shown(folder / ERROR_FILE)}"


def _shown(path: Path) -> str:
    return shlex.quote(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


class _Job:
    def __init__(
        self,
        settings: dict[str, Any],
        folder: Path,
        sweep: Path | None,
        number: int,
        varied: dict[str, str],
        stack: ExitStack,
    ) -> None:
        for key, least in (("seed", 0), ("repeats", 1), ("threads", 1)):
            check_integer(key, settings[key], least)
        for key in ("share_surrogate", "checkpoint", "figures"):
            check_flag(key, settings[key])
        check_choice("dtype", settings["dtype"], _DTYPES)
        self.settings, self.folder, self.sweep, self.number = settings, folder, sweep, number
        self.varied, self.stack = varied, stack
        self.device = choose_device(settings["device"], number)
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        torch.set_num_threads(settings["threads"])
        self.update = build("update", settings.get("update"), UPDATES)
        self.case = self._build_case()
        self.method = build_method(settings.get("method"), self.case.problem)
        self.verbose = sweep is None and settings["repeats"] == 1
        self._board: Board | None = None

    def _build_case(self) -> Case:
        example, problem, dtype = (
            self.settings.get("example"),
            self.settings["problem"],
            _DTYPES[self.settings["dtype"]],
        )
        if (example is None) == (problem is None):
            raise ValueError(
                f"Expected either an example or your own problem, got {'both' if example else 'neither'}. "
                "Run torch-eki example=example1, or torch-eki PROBLEM.yaml."
            )
        if example is not None:
            return example_case(example, self.device, dtype)
        return own_case(problem, self.device, dtype, self.folder, self.stack)

    @property
    def board(self) -> Board:
        """Opened at first use, so that a run which is refused leaves an earlier one's files alone."""
        if self._board is None:
            (self.folder / summary.FILE).unlink(missing_ok=True)
            board = Board(self.folder, self.case, config.flattened(self.settings), self.varied)
            self._board = self.stack.enter_context(closing(board))
        return self._board

    def run(self) -> None:
        settings, first_seed = self.settings, self.settings["seed"]
        self._announce()
        first = self._invert(first_seed, [self._report])
        outputs.write_results(self.folder, self.case, first)
        shared = settings["share_surrogate"] and first.surrogate is not None
        if shared:
            assert isinstance(self.method, PC)
            self.method = replace(self.method, surrogate=first.surrogate)  # type: ignore[arg-type]

        runs = []
        for number, seed in enumerate(range(first_seed, first_seed + settings["repeats"])):
            result = first
            if number:
                result = _charged(self._invert(seed, []), first) if shared else self._invert(seed, [])
                result.save(self.folder / "repeats" / f"seed-{seed}.pt")
            runs.append(summary.describe(self.case, seed, result) | {"shared_surrogate": shared})
            summary.write(self.folder, settings, runs)
            if settings["repeats"] > 1:
                self.board.repeat(number, runs[-1])
                if self.sweep is None:
                    log.info("seed %d: %s", seed, _outcome(runs[-1:]))
        self.board.finish(runs)
        if settings["figures"]:
            outputs.write_figures(
                self.folder, self.case, first, not isinstance(self.update, RegularizingEKI), self.board
            )
        self._conclude(first, runs)

    def _invert(self, seed: int, callbacks: list[Any]) -> Result:
        return invert(
            self.case.problem,
            self.method,
            self.update,
            self.settings["ensemble_size"],
            seed,
            callbacks=callbacks,
            checkpoint=self.folder / "checkpoints" / f"seed-{seed}.pt" if self.settings["checkpoint"] else None,
            max_failed_fraction=self.settings["max_failed_fraction"],
        )

    def _announce(self) -> None:
        if self.number == 0:
            root, kind = (self.sweep, "sweep") if self.sweep else (self.folder, "run")
            log.info("Watch with: tensorboard --logdir %s", _shown(root))
            if self.sweep:
                log.info("Compare with: torch-eki report %s", _shown(root))
            if self.settings["checkpoint"]:
                log.info("If interrupted, resume by adding: hydra.%s.dir=%s", kind, _shown(root))
        if self.sweep is None:
            problem = self.case.problem
            names = type(self.method).__name__, type(self.update).__name__
            sizes = problem.prior.dimension, problem.observed_count
            log.info("%s with %s: %d parameters, %d observations, on %s", *names, *sizes, self.device)

    def _report(self, entry: Iteration) -> None:
        self.board.iteration(entry)
        if self.verbose:
            target = "" if entry.target is None else f" (target {entry.target:.3g})"
            error = self.case.relative_error(entry.estimate)
            log.info(
                f"iteration {entry.iteration:3d}  true solves {entry.model_evaluations:5d}  "
                f"misfit {entry.misfit:9.4g}{target}" + ("" if error is None else f"  relative error {error:.4f}")
            )

    def _conclude(self, first: Result, runs: list[dict[str, Any]]) -> None:
        if self.verbose:
            log.info("\n%s", first)
            if isinstance(self.update, RegularizingEKI):
                log.info("This rule's spread is not a posterior. For error bars, use update=tempered.")
            if runs[0]["relative_error"] is not None:
                log.info("Relative error of the field: %.4f", runs[0]["relative_error"])
        else:
            note = " (mean, 20 % to 80 %)" if len(runs) > 1 else ""
            log.info("%s%s: %s", self.folder.name if self.sweep else f"\n{len(runs)} repeats", note, _outcome(runs))
            if runs[0]["shared_surrogate"] and len(runs) > 1:
                log.info("  They share one prior surrogate; each is charged its %d solves.", first.offline_evaluations)
            if warned := [run["warnings"] for run in runs if run["warnings"]]:
                log.info("  Warning in %d of %d runs, such as: %s", len(warned), len(runs), warned[0][0])
        if self.sweep is None:
            log.info("Files are in %s", _shown(self.folder))


def _charged(result: Result, first: Result) -> Result:
    """Add the cost of the `first` repeat's prior surrogate to a repeat that reused it."""
    solves = first.offline_evaluations
    return replace(
        result,
        model_evaluations=result.model_evaluations + solves,
        offline_evaluations=solves,
        offline_seconds=first.offline_seconds,
        history=tuple(replace(entry, model_evaluations=entry.model_evaluations + solves) for entry in result.history),
    )


def _outcome(runs: list[dict[str, Any]]) -> str:
    parts = []
    for key, name, style in (
        ("relative_error", "relative error", ".4f"),
        ("misfit", "misfit", ".4g"),
        ("model_evaluations", "true solves", ".0f"),
    ):
        if runs[0][key] is not None:
            found = summary.statistics([run[key] for run in runs])
            spread = f" ({found['q20']:{style}} to {found['q80']:{style}})" if len(runs) > 1 else ""
            parts.append(f"{name} {found['mean']:{style}}{spread}")
    stops = Counter(run["stop_reason"] for run in runs).most_common()
    return ", ".join([*parts, *(f"{count} x {stop}" if len(runs) > 1 else stop for stop, count in stops)])
