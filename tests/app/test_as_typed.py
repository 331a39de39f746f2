"""YAML is read as its writer meant it."""

import math

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from torch_eki.app.reading.as_typed import load_yaml
from torch_eki.app.reading.own_data import Data
from torch_eki.app.reading.own_forecast import new_inputs


def constant(text):
    return load_yaml(f"problem:\n  model:\n    constants:\n      a: {text}")["problem"]["model"]["constants"]["a"]


@pytest.mark.parametrize(
    "text, meant",
    [
        *{"010": 10, "-08": -8, "010.5": 10.5, "1e3": 1e3, "-.5": -0.5, "1_000": 1000, "0x1F": 31}.items(),
        *{".inf": math.inf, "yes": True, "Off": False, "true": True, "~": None, "!!str 5": "5", "'010'": "010"}.items(),
        *[(text, text) for text in ("1:30", "1:30:00.5", "2024-03-01", "=", "${b}", "1,5", "5%")],
    ],
)
def test_a_constant(text, meant):
    assert (constant(text), type(constant(text))) == (meant, type(meant))


def test_names_stay_as_typed_and_switches_stay_switches():
    text = """
    figures: no
    problem:
      data: {value: NO, inputs: [on, 0450, 1.10, 600], sheet: 2}
      noise_std: {NO: No, 01: 1e-3}
      priors: {data: {loc: 010}}
      experiments: {data: {model: {command: [run, --restart, no, 007, true], timeout: 010}}}
    """
    model = {"command": ["run", "--restart", "no", "007", "true"], "timeout": 10}
    assert load_yaml(text) == {
        "figures": False,
        "problem": {
            "data": {"value": "NO", "inputs": ["on", "0450", "1.10", 600], "sheet": 2},
            "noise_std": {"NO": "No", "01": 0.001},
            "priors": {"data": {"loc": 10}},
            "experiments": {"data": {"model": model}},
        },
    }


def test_merges_are_yamls_own():
    text = "a: &a {x: 1, z: 1}\nb: &b {x: 2, w: 2}\nc: {z: 3, <<: [*a, *b]}\nd: {<<: *b}"
    assert load_yaml(text) == yaml.safe_load(text)


@pytest.mark.parametrize(
    "text, message",
    [("NO", "line 4: .*Quote it"), ("1\n      a: 2", "line 5: .*duplicate key a"), ("{{k}}", "line 4: .*Quote")],
)
def test_what_is_ambiguous_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        constant(text)


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("abNO:-. ", max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("abno", min_size=1, max_size=2), inner),
    max_leaves=6,
)


@given(values)
def test_what_a_program_dumps_comes_back(value):
    assert load_yaml(yaml.safe_dump({"a": value})) == {"a": value}


def forecast(text, **inputs):
    section = load_yaml(f"problem: {{forecast: {{inputs: {text}, file: , constants: }}}}")["problem"]["forecast"]
    data = Data(None, {}, {name: np.array(column) for name, column in inputs.items()}, None, {}, {})
    return {name: column.tolist() for name, column in new_inputs(section, {}, data, {}, None).items()}


def test_a_forecasts_inputs_are_read_like_the_datas():
    found = forecast("{t: [005, 010, 1e2], well: [007, 1.10, NO]}", t=[1.0], well=["a"])
    assert found == {"t": [5, 10, 100], "well": ["007", "1.10", "NO"]}
    assert forecast("{t: {from: 00, to: 0.20, step: 1e-1}}", t=[1.0]) == {"t": [0, 0.1, 0.2]}
    with pytest.raises(TypeError, match="1:30"):
        forecast("{t: [1:30]}", t=[1.0])


def test_a_range_that_is_too_long_is_counted_rightly():
    assert len(forecast("{t: {from: 1, to: 100000, step: 1}}", t=[1.0])["t"]) == 100_000
    with pytest.raises(ValueError, match="at most 100,000 rows, got 100,001"):
        forecast("{t: {from: 0, to: 100000, step: 1}}", t=[1.0])
