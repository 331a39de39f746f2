"""A solve that gives a huge finite number is left out like a failed one."""

import pytest
import torch
from cases import METHODS, RULES, Recorded, decay, decay_problem, randn
from exact_posteriors import decay_posterior, error
from hypothesis import given
from hypothesis import strategies as st

import torch_eki as eki
from torch_eki.solving.screen import ordinary_limit

KNOWN = decay_posterior()
FAULTS = {  # which rows, from their parameters and their numbers in the run, which outputs, and the value
    "the first": (lambda p, count: count == 0, slice(None), 1e6),
    "a sentinel": (lambda p, count: count % 9 == 4, slice(None), -9999.0),
    "one output": (lambda p, count: count % 9 == 2, slice(3, 4), 1e5),
    "squares overflow": (lambda p, count: count % 4 == 1, slice(None), 1e300),
}


def faulty(name):
    where, columns, value = FAULTS[name]

    def forward(p):
        outputs = decay(p)
        outputs[where(p, torch.arange(model.rows - len(p), model.rows)), columns] = value
        return outputs

    model = Recorded(forward)
    return model


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("method, rule", [("direct", "tempered"), ("ampc", "uki"), ("local_pc", "tempered")])
def test_the_posterior_is_found_and_the_outliers_are_reported(fault, method, rule):
    result = eki.invert(decay_problem(faulty(fault)), METHODS[method], RULES[rule])
    assert error(result, KNOWN) < 0.6
    assert not result.warnings
    assert "outlying output" in result.first_failure


def test_an_outlier_among_earlier_solves_is_not_used():
    parameters, outputs = eki.invert(decay_problem(), eki.LocalPC(), eki.TemperedEKI()).solves
    outputs = outputs.index_fill(0, torch.tensor(len(outputs) - 1), 1e6)
    result = eki.invert(decay_problem(), eki.LocalPC(solves=(parameters, outputs)), eki.TemperedEKI())
    assert error(result, KNOWN) < 0.6
    assert result.solves[1].max() < 10


@given(st.integers(0, 1000), st.floats(0.1, 2))
def test_the_long_tail_of_a_steep_model_is_no_outlier(seed, width):
    misfits = (10 + width * randn(100, seed=seed)).exp().tolist()
    assert ordinary_limit(misfits, 12) > max(misfits)
    assert ordinary_limit([*misfits, 101 * max(misfits)], 12) == max(misfits)
