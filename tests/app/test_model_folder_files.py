"""A model's folder, long data and a coarser grid, in a problem file."""

from contextlib import ExitStack

import numpy as np
import pytest
import torch
import yaml

from torch_eki.app.reading import keys
from torch_eki.app.reading.own_problem import own_case

PROBLEM = """
model:
  command: [sh, run.sh]
  folder: fine
  template: k.tpl
  input_file: k.txt
  output_file: [heads.csv, flows.csv]
  column_by: site
  interpolate: {time: t}
  drawdown: {since: start, where: {kind: [drop]}}
low_fidelity: {grid: [1, 2]}
priors:
  k: {distribution: field, grid: [2, 2], spacing: 1, median: 1, scale: 1, length: 1}
data: {file: obs.csv, labels: [site]}
noise_std: 1
forecast:
  inputs: {site: [a], kind: [DROP], time: 2, start: 0}
"""
# The first row of k gives the heads at the times 1 and 2.
PROGRAM = 'read a b < k.txt; printf "t,A\\n0,100\\n1,$a\\n2,$b\\n" > heads.csv; cp flow flows.csv'
K = torch.tensor([[4.0, 1.0, 9.0, 25.0]], dtype=torch.float64)


@pytest.fixture
def build(tmp_path):
    (tmp_path / "fine").mkdir()
    (tmp_path / "fine/run.sh").write_text(PROGRAM)
    (tmp_path / "fine/flow").write_text("t,7\n0,-10\n2,-30\n")
    (tmp_path / "k.tpl").write_text("{k}\n")
    (tmp_path / "obs.csv").write_text("site,kind,start,time,value\na,head,0,1,0\n7,flow,0,1,0\na,drop,1,2,0\n")
    (tmp_path / "model.py").write_text("def f(k, **inputs):\n    return [*k[0], k.shape[0]]")

    def build(**changes):
        given = {"problem": yaml.safe_load(PROBLEM) | {"base": str(tmp_path)} | changes}
        section = keys.completed(given, given)["problem"]
        return own_case(section, torch.device("cpu"), torch.float64, tmp_path / "run", ExitStack())

    return build


def test_the_columns_that_the_model_names_need_not_be_listed(build):
    case = build()
    names = case.problem.prior.names
    assert case.problem.forward(K, names).tolist() == [[4, -20, 3]]
    assert case.forecast.model(K, names).tolist() == [[99]]


@pytest.mark.parametrize(
    "low_fidelity, expected",
    [
        ({"grid": [1, 2]}, [6, -20, 1]),
        ({"grid": {"k": [1, 2]}, "average": "arithmetic"}, [6.5, -20, -6.5]),
        ({"function": "model.py:f", "grid": [1, 2]}, [6, 5, 1]),
        ({"function": "model.py:f"}, [4, 1, 2]),
    ],
)
def test_a_low_fidelity_inherits_the_keys_and_gets_block_averages(build, low_fidelity, expected):
    problem = build(low_fidelity=low_fidelity).problem
    np.testing.assert_allclose(problem.low_fidelity(K, problem.prior.names)[0], expected)


@pytest.mark.parametrize(
    "low_fidelity, message",
    [
        ({"function": "model.py:f", "folder": "fine"}, "problem.low_fidelity.folder does not apply to a function"),
        ({"drawdown": "kind"}, "drawdown must be true, or look like"),
        ({"template": ["k.tpl", "k.tpl"]}, "template and input_file must list as many files"),
        ({"grid": [3, 3]}, "no finer"),
    ],
)
def test_bad_keys_are_refused_before_any_solve(build, low_fidelity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(low_fidelity=low_fidelity)
