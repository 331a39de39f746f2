"""Fingerprints and random numbers, which must agree between machines that round differently."""

import os
import subprocess
import sys

import pytest
import torch
from cases import ROOT, decay_problem, double
from hypothesis import given
from hypothesis import strategies as st

import torch_eki as eki
from torch_eki.randomness import RandomStream, portable_normal
from torch_eki.storage.fingerprint import fingerprint, matches


@given(st.integers(16, 70_000), st.integers(0, 2**50))
def test_the_portable_normals_are_torchs_own_with_avx2(count, seed):
    first, second = (torch.Generator().manual_seed(seed) for _ in range(2))
    exact = torch.backends.cpu.get_cpu_capability().startswith("AVX") and sys.platform == "linux"
    expected = torch.randn(count, generator=first)
    torch.testing.assert_close(portable_normal(count, second), expected, rtol=0, atol=0 if exact else 1e-5)
    assert torch.equal(first.get_state(), second.get_state())


ELSEWHERE = """
import contextlib, torch, workers, torch_eki as eki
from cases import decay_problem
from torch_eki import randomness
from torch_eki.storage import files

def model(values):
    count.append(1)
    if len(count) > 15:
        raise KeyboardInterrupt
    return workers.decay(values)

problem = decay_problem(eki.Function(model))
torch.save(randomness.RandomStream(0, "any").normal(40, 25), "draws.pt")
for name in ("new", "old"):
    count = []
    with contextlib.suppress(KeyboardInterrupt):
        eki.invert(problem, None, eki.ESMDA(3), 20, checkpoint=f"{name}.pt")
    randomness._torch_agrees = lambda: True  # version 0.1 drew as its CPU did
old = files.load("old.pt", "checkpoint")
del old["state"]["native_draws"], old["state"]["trail"]
files.save("old.pt", "checkpoint", old)
"""


def test_a_run_moves_to_a_cpu_whose_float32_normals_differ(tmp_path):
    def model(values):
        count.append(1)
        return decay_problem().forward(torch.tensor(values)[None])

    path = os.pathsep.join([str(ROOT), str(ROOT / "tests/support")])
    environment = os.environ | {"ATEN_CPU_CAPABILITY": "default", "PYTHONPATH": path}  # torch's kernels without SIMD
    subprocess.run([sys.executable, "-c", ELSEWHERE], env=environment, cwd=tmp_path, check=True)
    assert torch.equal(torch.load(tmp_path / "draws.pt"), RandomStream(0, "any").normal(40, 25))
    count, arguments = [], (decay_problem(eki.Function(model)), None, eki.ESMDA(3), 20)
    expected = eki.invert(*arguments)
    for name, tolerance in ("new", 1e-12), ("old", 1e-5):
        count.clear()
        result = eki.invert(*arguments, checkpoint=tmp_path / f"{name}.pt")
        torch.testing.assert_close(result.ensemble, expected.ensemble, rtol=tolerance, atol=0)
        assert len(count) == result.model_evaluations - 15


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=9))
def test_a_fingerprint_outlasts_rounding_but_not_a_change(values):
    values = double(values)
    assert matches(fingerprint(values), fingerprint(values * (1 + 1e-13)))
    assert not matches(fingerprint(values), fingerprint(values * 2 + 0.5 + values.abs().max() * 3))


def test_narrow_priors_far_from_zero_are_told_apart():
    ends = double([[999.99], [1000.01]])
    assert matches(ends.float(), ends, single=True)
    assert not matches(ends + 0.005, ends, single=True)


@pytest.mark.parametrize("stored, now", [(1.0, float("inf")), (None, double([1])), ([1], [1, 2]), ("a", "b")])
def test_unlike_fingerprints_do_not_match(stored, now):
    assert not matches(stored, now)
    assert not matches(now, stored)
