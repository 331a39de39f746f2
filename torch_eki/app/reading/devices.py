"""Which device a job runs on, and how many jobs fit on a machine."""

import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path

import torch

from ...arguments import check_integer
from ...storage.lock import InUse, Lock

_GPU_GRANTS = ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE")


def choose_device(name: str, job_number: int) -> torch.device:
    """Resolve the `device` setting. "auto" and "cuda" deal a sweep's jobs out over the visible GPUs."""
    if not isinstance(name, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, got {name!r}.")
    count = _gpu_count(name)
    if name == "cpu" or (name == "auto" and not count):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or job_number % max(1, count))
    if index >= count:
        raise ValueError(f"device={name} needs a CUDA device, but torch sees {count}. Use device=auto or device=cpu.")
    return torch.device("cuda", index)


def claim_gpu(name: str, job_number: int, sweep: Path, stack: ExitStack) -> int:
    """Return the number under which a job of a sweep is dealt a GPU that no other holds, until `stack` closes.

    Jobs end in any order, so their own numbers would put two on one GPU while another stands idle.
    """
    count = _gpu_count(name) if name in ("auto", "cuda") and "SLURM_JOB_ID" not in os.environ else 0
    for number in range(job_number, job_number + count):
        with suppress(InUse):
            (lock := Lock(sweep / f"gpu-{number % count}")).acquire()
            stack.callback(lock.release)
            return number
    return job_number


def needs_cpu(error: BaseException) -> bool:
    """Say whether `error` is what a model written for NumPy or the CPU raises when it is given CUDA tensors."""
    said = re.search(r"convert .*cuda.* to numpy|on the same device", str(error), re.IGNORECASE)
    return bool(said) and isinstance(error, TypeError | RuntimeError)


def parallel_jobs(threads: int, device: str) -> int:
    """Return how many jobs to run at once: one a GPU, or else as many as leave each its own cores."""
    check_integer("threads", threads, 1)
    from joblib import cpu_count  # unlike os.cpu_count, it respects affinity masks and container quotas

    gpus = _gpu_count(device) if device in ("auto", "cuda") else 0
    return gpus or max(1, cpu_count() // threads)


def _gpu_count(name: str) -> int:
    # Where Slurm does not confine jobs, one that was granted no GPU still sees those of other people.
    if name == "auto" and "SLURM_JOB_ID" in os.environ and not any(map(os.environ.get, _GPU_GRANTS)):
        return 0
    return torch.cuda.device_count() if torch.cuda.is_available() else 0
