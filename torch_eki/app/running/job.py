"""One job of the command: build the problem, run its repeats, and write its folder."""

import logging
import traceback
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ... import PC, InversionError, Result
from ...arguments import check_flag, check_integer
from ...decisions.reach import FEWEST_DRAWS as FEWEST_PRIOR_DRAWS
from ...inversion import lockstep
from ...inversion.run import Run
from ...simulators.accidents import accident_in
from ...storage.files import replacing
from ...storage.lock import InUse, Lock
from ..reading import config, keys, problem_file, targets
from ..reading.case import Case
from ..reading.devices import choose_device, claim_gpu, needs_cpu
from ..reading.examples import example_case
from ..reading.own_problem import own_case
from ..reading.settings import METHODS, UPDATES, build_method, build_update, check_choice, named
from ..writing import streams, summary
from ..writing.console import Console, refused_by_system, resume_setting, shown
from ..writing.outputs import ERROR_FILE
from ..writing.recorder import Recorder
from .check import check_case, check_prior_draws
from .saved import load_saved, run_saved
from .split import run_split
from .stopping import Cancelled, stoppable

_DTYPES = {"float64": torch.float64, "float32": torch.float32}

log = logging.getLogger("torch_eki")


def run_job(given: DictConfig) -> None:
    """Run the job that Hydra has set up. A failure is also written to its folder, where reports find it."""
    streams.prepare_logs()
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    sweep = Path(hydra.sweep.dir) if hydra.mode == RunMode.MULTIRUN else None
    kind, other = ("sweep", "run") if sweep else ("run", "sweep")
    given_keys = {override.partition("=")[0] for override in hydra.overrides.hydra}
    if f"hydra.{other}.dir" in given_keys and f"hydra.{kind}.dir" not in given_keys:
        log.warning("Warning: a %s ignores hydra.%s.dir and starts afresh. Use hydra.%s.dir.", kind, other, kind)
    if sweep is None and (launcher := hydra.runtime.choices.get("hydra/launcher")) not in (None, "basic"):
        log.warning("Warning: without -m the launcher %s is ignored, and the run is made here.", launcher)
    lock, earlier = Lock(folder / "job"), _written(folder)
    try:
        lock.acquire()
        (folder / ERROR_FILE).unlink(missing_ok=True)
        varied = config.varied(sweep, hydra.overrides.task) if sweep else {}
        place = _Place(folder, sweep, int(hydra.job.num) if sweep else 0, varied)
        _run(_settings(given), place)
    except (Exception, Cancelled) as error:
        message = _explain(error, folder, resume_setting(folder, sweep))
        # A refusal that left an earlier run's results alone does not make that run a failure.
        refused = isinstance(error, ValueError | TypeError) and earlier is not None and earlier == _written(folder)
        if not (refused or isinstance(error, InUse)):
            with suppress(OSError), replacing(folder / ERROR_FILE) as file:
                file.write(f"{message}\n\n{traceback.format_exc()}".encode(errors="replace"))
        if sweep:
            log.error("%s failed: %s", folder.name, message)
            message = f"Job {folder.name} failed: {message}\nTo list all failed jobs: torch-eki report {shown(sweep)}"
        raise RuntimeError(message) from (
            error if isinstance(error, Exception) else None
        )  # which any launcher can send
    finally:
        lock.release()


def _settings(given: DictConfig) -> dict[str, Any]:
    """Check and resolve a job's settings, and make the modules that they may name importable."""
    hydra = HydraConfig.get()
    sources = [Path(source.path) for source in hydra.runtime.config_sources if source.schema == "file"]
    folders = [folder for folder in sources if folder != config.FOLDER]
    if sources[:1] == [config.FOLDER]:
        keys.check_shadowed(folders, hydra.runtime.choices, str(hydra.job.config_name).removesuffix(".yaml"))
    unresolved: Any = OmegaConf.to_container(given)
    settings = keys.completed(config.plain(given), unresolved)
    base = [Path(str(settings["problem"]["base"])).absolute()] if settings.get("problem") else []
    targets.search([*base, Path(hydra.runtime.cwd), *folders])
    return settings


class _Place(NamedTuple):
    """A job's folder and, in a sweep, that one's folder, the job's number and what differs."""

    folder: Path
    sweep: Path | None
    number: int
    varied: dict[str, str]


def _run(settings: dict[str, Any], place: _Place, cpu: bool = False) -> None:
    job = None
    try:
        with ExitStack() as stack:
            job = _Job(settings, place, stack, cpu)
            with stoppable():  # inside the stack, whose pools would wait for their solves
                job.run()
    except Exception as error:
        if not (job and settings["device"] == "auto" and job.device.type == "cuda" and needs_cpu(error)):
            raise
        log.info("The model cannot take CUDA tensors, so the job runs on the CPU.")
        _run(settings, place, cpu=True)


def _written(folder: Path) -> int | None:
    """Return when the folder's summary was written, if it has one."""
    return (folder / summary.FILE).stat().st_mtime_ns if (folder / summary.FILE).exists() else None


def _explain(error: BaseException, folder: Path, resume: str) -> str:
    """Put an error into a few lines. `resume` is the override that leads back to this job's checkpoints."""
    advice = f"\nTo resume, add: {resume}" if (folder / "checkpoints").is_dir() else ""
    if isinstance(error, InUse):
        return str(error).replace(str(folder / "job"), shown(folder))
    if isinstance(error, Cancelled):
        return f"Slurm ended the job.{advice}"
    in_folder = isinstance(error, PermissionError) and Path(str(error.filename)).is_relative_to(folder)
    if isinstance(error, OSError) and (in_folder or accident_in(error) is error):
        return f"{refused_by_system(error)}{advice}"
    frames = traceback.extract_tb(error.__traceback__)
    ours = Path(frames[-1].filename).is_relative_to(Path(__file__).parents[2])
    if isinstance(error, OmegaConfBaseException) or (
        ours and isinstance(error, ValueError | TypeError | InversionError)
    ):
        return str(error)
    return f"{type(error).__name__}: {error}\nThe traceback is in {shown(folder / ERROR_FILE)}"


class _Job:
    def __init__(self, settings: dict[str, Any], place: _Place, stack: ExitStack, cpu: bool) -> None:
        for key, least in (("seed", 0), ("repeats", 1), ("threads", 1)):
            check_integer(key, settings[key], least)
        for key in ("share_surrogate", "checkpoint", "figures", "check"):
            check_flag(key, settings[key])
        if settings["prior_draws"] not in (0, "auto"):
            check_integer("prior_draws", settings["prior_draws"], FEWEST_PRIOR_DRAWS, "Or give 0 for none, or auto.")
        check_choice("dtype", settings["dtype"], _DTYPES)
        if settings["algebra_device"] is not None:
            check_choice("algebra_device", settings["algebra_device"], ["cpu"])
        self.settings, self.place, self.folder, self.stack = settings, place, place.folder, stack
        name = "cpu" if cpu else settings["device"]
        self.device = choose_device(name, claim_gpu(name, place.number, place.sweep, stack) if place.sweep else 0)
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        torch.set_num_threads(settings["threads"])
        self.case = self._build_case()

    def _build_case(self) -> Case:
        example, problem, dtype = (
            self.settings.get("example"),
            self.settings.get("problem"),
            _DTYPES[self.settings["dtype"]],
        )
        if (example is None) == (problem is None):
            raise ValueError(
                f"Expected either an example or your own problem, got {'both' if example else 'neither'}. "
                "Run torch-eki example=example1, or torch-eki PROBLEM.yaml."
            )
        algebra_device = self.settings["algebra_device"] and torch.device("cpu")
        if example is not None:
            ours = {key: example[key] for key in keys.of_examples() & set(example)}  # without the user's variables
            return example_case(ours, self.device, dtype, algebra_device)
        return own_case(self.settings["problem"], self.device, dtype, self.folder, self.stack, algebra_device)

    def run(self) -> None:
        if self.case.groups is not None and self.settings["from_result"] is None:
            run_split(self.case, self.settings, self.folder)
            return
        self._choose_algorithm()
        console = Console(self.case, self.settings, self.folder, self.place.sweep, self.method)
        if self.settings["check"]:
            self._refuse_as_a_run_would(console)
            check_prior_draws(self.case, self.settings, self.folder, check_case(self.case, self.folder))
            return
        if self.settings["from_result"] is not None:
            run_saved(console)
            return
        self._check_decisions()
        recorder = Recorder(self.case, self.settings, self.folder, self.place.sweep, self.place.varied, self.method)
        self.recorder = self.stack.enter_context(recorder)
        self._repeat()

    def _choose_algorithm(self) -> None:
        """Build the method and its rule, and leave in the settings the sections that apply."""
        section = problem_file.method_section(self.settings, self.case.problem)
        self.method = build_method(section, self.case.problem)
        self.update = build_update(self.settings.get("update")) if self.method.takes_rule else None
        rule = self.update and named(self.settings["update"], self.update, UPDATES)
        self.settings = self.settings | {"method": named(section, self.method, METHODS), "update": rule}
        if self.update is None and problem_file.is_chosen("update"):
            log.warning("Note: update does not apply to method=%s, and is ignored.", self.settings["method"]["name"])

    def _refuse_as_a_run_would(self, console: Console) -> None:
        """Take a run up to its first request for solves, which is not answered."""
        if self.settings["from_result"] is not None:
            load_saved(console)
            return
        self._check_decisions()
        with closing(self._start(self.settings["seed"], saved=False)) as run, torch.no_grad():
            while not run.done and next(run.loop.stage(), None) is None:  # `advance` would solve the low fidelity
                pass

    def _check_decisions(self) -> None:
        """Refuse, before the fit, what would need the error bars that it is not going to give."""
        case, problem = self.case, self.case.problem
        wanted = ["problem.candidates"] * (case.candidates is not None)
        wanted += ["problem.forecast.threshold"] * (case.forecast is not None and case.forecast.threshold is not None)
        if wanted and self.update and self.update.target(problem.noise_level, problem.observed_count) is not None:
            raise ValueError(
                f"{wanted[0]} needs error bars, got {type(self.update).__name__}, which gives only an estimate. "
                "Use method=posterior."
            )

    def _repeat(self) -> None:
        settings = self.settings
        self.recorder.announce(self.place.number, self.update)
        seeds = list(range(settings["seed"], settings["seed"] + settings["repeats"]))
        width = lockstep.width(self.case.problem, self.method, settings["ensemble_size"])
        first, shared = None, False
        while seeds:
            # Those that share a surrogate must wait for the run that makes it.
            count = 1 if first is None and settings["share_surrogate"] else width
            group, seeds = seeds[:count], seeds[count:]
            with ExitStack() as stack:
                runs = [stack.enter_context(closing(self._start(seed))) for seed in group]
                callbacks = [self.recorder.iteration] if first is None else []
                results = stack.enter_context(closing(lockstep.in_lockstep(runs, callbacks, self.recorder.progress)))
                for seed, result, following in zip(group, results, [*runs[1:], None], strict=True):
                    if first is None:
                        first, shared = result, settings["share_surrogate"] and result.surrogate is not None
                    elif shared:
                        result = _charged(result, first)
                    self.recorder.add(seed, result, shared, more=following is not None and following.done)
            if shared and first is not None:
                assert isinstance(self.method, PC)
                self.method = replace(self.method, surrogate=first.surrogate)  # type: ignore[arg-type]
        self.recorder.finish()

    def _start(self, seed: int, saved: bool = True) -> Run:
        settings = self.settings
        checkpoint = self.folder / "checkpoints" / f"seed-{seed}.pt" if saved and settings["checkpoint"] else None
        size, failed = settings["ensemble_size"], settings["max_failed_fraction"]
        return Run(self.case.problem, self.method, self.update, size, seed, checkpoint, False, failed)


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
