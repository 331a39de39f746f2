"""The tensor operations and the waits for a GPU in an iteration of each method on Example 2."""

import sys
from pathlib import Path

from torch.utils._python_dispatch import TorchDispatchMode

import torch_eki as eki
from torch_eki.app.reading.examples import example_case

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import problems

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))
from pretend_gpu import DEVICE, PretendGpu


class Operations(TorchDispatchMode):
    """Lists every call of a torch kernel, views included."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls.append(function)
        return function(*args, **(kwargs or {}))


def per_iteration(events, method, device="cpu", algebra_device=None):
    """Return the mean growth of a list of `events` in an iteration, the start and the final check aside."""
    given = example_case(problems.example_settings(2), device).problem
    options = {"noise_level": given.noise_level, "algebra_device": algebra_device}
    problem = eki.InverseProblem(given.forward, given.prior, given.observations, given.noise.std, **options)
    counts = []
    eki.invert(problem, method, callbacks=[lambda _: counts.append(len(events))])
    return (counts[-3] - counts[0]) / (len(counts) - 3)


def counts(method):
    """Return the operations, the waits, and the waits when only the model is on the GPU."""
    with Operations() as mode:
        operations = per_iteration(mode.calls, method)
    with PretendGpu() as gpu:
        return operations, *(per_iteration(gpu.waits, method, DEVICE, place) for place in (None, "cpu"))


if __name__ == "__main__":
    print('| Method | Operations | Waits | Waits with `algebra_device="cpu"` |\n' + "|---" * 4 + "|")
    for method in (eki.Direct(), eki.AMPC(), eki.LocalPC()):
        print(f"| {type(method).__name__} | " + " | ".join(f"{count:.0f}" for count in counts(method)) + " |")
