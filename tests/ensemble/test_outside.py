"""The rule and the method of docs/extending.md, which are written outside the package, get all that the loop offers."""

import contextlib
import re

import pytest
import torch
from cases import METHODS, ROOT, assert_same_result, decay, decay_problem, flaky, linear_gaussian

import torch_eki as eki


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {"__name__": __name__}
    with contextlib.chdir(tmp_path_factory.mktemp("page")):
        for code in re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "extending.md").read_text(), re.M | re.S):
            exec(code, names)
    return names


def test_the_rule_and_the_method_give_the_closed_form(page):
    matrix = torch.ones(2, 2, dtype=torch.float64).tril()
    covariance = (matrix.T @ matrix / 0.25 + torch.eye(2)).inverse()
    result = eki.invert(page["problem"], page["HalfSolved"](), page["HalfGain"](), 2000)
    mean = covariance @ matrix.T @ page["problem"].observations / 0.25
    torch.testing.assert_close(result.estimate, mean, atol=0.03, rtol=0)
    torch.testing.assert_close(result.ensemble.T.cov(), covariance, atol=0.01, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_the_rule_works_with_every_method_through_failures(page, method):
    result = eki.invert(decay_problem(flaky(decay, 0.05)), METHODS[method], page["HalfGain"](), 30)
    assert result.estimate.tolist() == pytest.approx([2.4, 0.7], rel=0.05)


def test_both_resume_from_a_checkpoint(page, tmp_path):
    problem, settings = linear_gaussian()[0], (page["HalfSolved"](), page["HalfGain"](4), 20)
    for _ in range(2):
        run = eki.AskTell(problem, *settings, checkpoint=tmp_path / "run.pt")
        run.tell(problem.forward(run.ask()))
    while not run.done:
        run.tell(problem.forward(run.ask()))
    assert_same_result(run.result(), eki.invert(problem, *settings))
