"""What release 0.1 computed and stored. It made the fixtures itself: never regenerate them."""

import json
import pickle

import pytest
import torch
from cases import FIXTURES, METHODS, RULES, decay, decay_problem, double, example

import torch_eki as eki

RELEASE = FIXTURES / "release1"
NUMBERS = json.loads((RELEASE / "numbers.json").read_text())
SAME_DRAWS = torch.backends.cpu.get_cpu_capability().startswith("AVX")  # float32 normals differ elsewhere


@pytest.mark.skipif(not SAME_DRAWS, reason="the numbers were recorded on x86")
@pytest.mark.parametrize("case", NUMBERS)
def test_a_seed_gives_the_numbers_that_it_gave(case):
    name, method, *rule = case.split()
    if name == "decay":
        result = eki.invert(decay_problem(), METHODS[method], RULES[rule[0]], 30, seed=1)
    else:
        paper = eki.RegularizingEKI(discrepancy_factor=1 / 0.7)
        result = eki.invert(example(int(name[-1])).problem, METHODS[method], paper, seed=1)
    torch.testing.assert_close(result.estimate, double(NUMBERS[case]["estimate"]), rtol=1e-4, atol=1e-4)
    assert result.stop_reason == NUMBERS[case]["stop"]
    assert 0 <= result.model_evaluations - NUMBERS[case]["solves"] <= (8 if rule else 0)  # checks of a posterior


@pytest.mark.parametrize("name", ["fast", "stepping", "karhunen_loeve", "surrogate"])
def test_a_module_that_was_saved_whole_opens_and_works(name):
    module = torch.load(RELEASE / "modules.pt", weights_only=False)[name]
    stored = torch.load(RELEASE / "modules_expected.pt", weights_only=True)
    torch.testing.assert_close(module(stored["input"]), stored["outputs"][name], rtol=1e-7, atol=0)
    module.load_state_dict(stored["states"][name])
    torch.testing.assert_close(module(stored["input"]), stored["outputs"][name], rtol=1e-7, atol=0)


@pytest.mark.parametrize("name", ["fast", "stepping"])
def test_a_solvers_state_loads_into_a_new_one(name):
    stored = torch.load(RELEASE / "modules_expected.pt", weights_only=True)
    points = [[0.1, 0.2], [0.7, 0.4]]
    solver = eki.FractionalDiffusion(points[::-1], [0.05, 0.1], degree=2, fast=name == "fast")
    module = torch.nn.Sequential(eki.RadialBasisField(solver.points), solver)
    module.load_state_dict(stored["states"][name])
    torch.testing.assert_close(module(stored["input"]), stored["outputs"][name], rtol=1e-7, atol=0)


def test_pickled_results_problems_and_settings_open_and_work():
    stored = pickle.loads((RELEASE / "objects.pickle").read_bytes())
    assert "rate" in repr(stored["result"])
    stored["problem"].forward = decay
    result = eki.invert(stored["problem"], stored["method"], stored["rule"])
    expected = eki.invert(decay_problem(), eki.LocalPC(), eki.UKI())  # another CPU rounds these data otherwise
    torch.testing.assert_close(result.estimate, expected.estimate, rtol=1e-9, atol=0)


def test_a_sweep_is_reported(cli):
    printed = cli("report", RELEASE / "sweep", "--output", "out")
    assert "Direct" in printed
    assert "0.486" in printed
