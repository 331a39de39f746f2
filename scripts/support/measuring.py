"""What the benchmarks share: the hardware's description and fair timing."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch


def hardware(device="cpu"):
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    found = [re.search(rf"^{key}\s*: (.*)$", info, re.MULTILINE) for key in ("model name", "cpu family", "model")]
    name = "{} (family {}, model {})".format(*(match[1] for match in found)) if all(found) else platform.processor()
    gpu = f", {torch.cuda.get_device_name(device)}" if torch.device(device).type == "cuda" else ""
    return f"{name}, {os.cpu_count()} cores{gpu}; torch {torch.__version__}, {torch.get_num_threads()} threads"


def clock():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function):
    """Turn a function into one that returns the seconds that it took."""

    def measure():
        start = clock()
        function()
        return clock() - start

    return measure


def alternate(measures, seconds):
    """Take turns between functions that return seconds, and return each one's best. Other load only adds time."""
    best, rounds, start = [float("inf")] * len(measures), 0, clock()
    while rounds < 3 or clock() - start < seconds:
        for index, measure in enumerate(measures):
            time.sleep(0.15)  # the other side's BLAS threads spin for about 0.1 s after their last call
            turn = clock()
            best[index] = min(best[index], measure())
            while clock() - turn < 0.15:
                best[index] = min(best[index], measure())
        rounds += 1
    return best


def peak_gigabytes(device):
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def in_own_process(function, threads, *arguments):
    """Call a function in a new process, so that the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), torch.set_num_threads, (threads,)) as pool:
        return pool.submit(function, *arguments).result()
