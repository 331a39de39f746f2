import array
import datetime
import math
import pickle
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from torch.distributions import HalfNormal, Normal

import torch_eki as eki
from torch_eki.arguments import as_float64
from torch_eki.solving.calls import as_outputs

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

PRIOR = {"offset": Normal(0.0, 1.0), "slope": Normal(0.0, 1.0)}
TIMES, WELLS = [0.1, 0.2, 0.4, 0.8], ["north", "south", "east"]
DESIGN = np.stack([np.tile([1.0, 2.0, -1.0], 4), np.repeat(TIMES, 3)], 1)
STD = np.linspace(0.05, 0.2, 12).reshape(4, 3)


def frame(values):
    return pd.DataFrame(np.reshape(values, (4, 3)), pd.Index(TIMES, name="time"), pd.Index(WELLS, name="well"))


DATA = frame(DESIGN @ [1.0, -0.5])
WHITE = DESIGN / STD.reshape(-1, 1)
MEAN = np.linalg.solve(WHITE.T @ WHITE + np.eye(2), WHITE.T @ (DATA.to_numpy() / STD).ravel())

FORMS = {
    "frame": lambda table: table,
    "transposed": lambda table: table.T,
    "unnamed and transposed": lambda table: table.rename_axis(index=None, columns=None).T,
    "array": lambda table: xr.DataArray(table).transpose("well", "time"),
    "dataset": lambda table: xr.DataArray(table).to_dataset(name="head"),
    "stacked": lambda table: table.stack(),
    "stacked by well": lambda table: table.T.stack(),
    "respelt": lambda table: table.rename(index=np.float32, columns=str.upper),
}


@pytest.mark.parametrize("form", FORMS)
@given(st.permutations(range(4)), st.permutations(range(3)))
def test_outputs_and_noise_follow_their_labels(form, rows, columns):
    def shuffled(values):
        return FORMS[form](frame(values).iloc[rows, columns])

    problem = eki.InverseProblem(None, PRIOR, DATA, shuffled(STD))
    np.testing.assert_array_equal(problem.noise.std, STD.ravel())
    expected = np.arange(24.0).reshape(2, 12)
    np.testing.assert_array_equal(as_outputs(problem, [shuffled(row) for row in expected], 2), expected)


@pytest.mark.parametrize("data", ["frame", "array", "dataset", "stacked"])
def test_a_function_with_labelled_outputs_gives_the_posterior(data):
    model = eki.Function(lambda p: xr.DataArray(frame(DESIGN @ p).iloc[::-1, ::-1]).to_dataset(name="head"))
    problem = eki.InverseProblem(model, PRIOR, FORMS[data](DATA), frame(STD).T)
    np.testing.assert_allclose(eki.invert(problem, eki.LocalPC(), eki.TemperedEKI()).estimate, MEAN, atol=1e-6)


def test_outputs_may_be_a_mapping_of_the_datas_columns():
    def columns(p):
        return {well: column.to_numpy() for well, column in frame(DESIGN @ p).iloc[:, ::-1].items()}

    problem = eki.InverseProblem(eki.Function(columns), PRIOR, DATA, STD)
    result = eki.invert(problem, eki.LocalPC(), eki.TemperedEKI())
    np.testing.assert_allclose(result.estimate, MEAN, atol=1e-6)
    prediction = eki.predict(problem, result, eki.Function(lambda p: columns(2 * p)), solves=3)
    np.testing.assert_allclose(prediction.estimate, frame(DESIGN @ MEAN * 2), atol=1e-5)
    batch = {well: column[None] for well, column in columns(MEAN).items()}
    np.testing.assert_allclose(as_outputs(problem, batch, 1)[0], DESIGN @ MEAN)
    with pytest.raises(ValueError, match=r"columns \[north, south, east\], got \['north'\]"):
        as_outputs(problem, {"north": batch["north"]}, 1)


def test_each_experiment_is_matched_with_the_datas_columns():
    early = eki.Function(lambda p: frame(DESIGN @ p).iloc[:2, ::-1])
    late = eki.Function(lambda p: frame(DESIGN @ p).iloc[2:].T)
    problem = eki.InverseProblem(eki.Experiments({"early": early, "late": late}), PRIOR, DATA, STD)
    np.testing.assert_allclose(eki.invert(problem, eki.LocalPC(), eki.TemperedEKI()).estimate, MEAN, atol=1e-6)
    problem.forward = eki.Experiments({"early": early, "late": eki.Function(lambda p: np.ones((3, 2)))})
    with pytest.raises(eki.TooManyFailures, match="experiment late .* transposed"):
        eki.invert(problem)


def test_unknown_noise_levels_are_named_by_the_datas_columns():
    vector = eki.InverseProblem(None, PRIOR, DATA, HalfNormal(torch.ones(3))).noise
    mixed = eki.InverseProblem(None, PRIOR, DATA, [0.1, "estimate", 0.3]).noise
    assert vector.unknowns.names == ("noise[north]", "noise[south]", "noise[east]")
    assert (mixed.unknowns.names, mixed.factor[:3].tolist()) == (("noise[south]",), [0.1, 1, 0.3])


def test_a_batch_may_have_its_members_last_and_more_labels_than_the_data():
    problem = eki.InverseProblem(None, PRIOR, pd.Series([1.0, 2.0], ["b", "a"]), 0.1)
    told = pd.DataFrame([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], ["a", "b", "c"])
    assert as_outputs(problem, told, 2).tolist() == [[3, 1], [4, 2]]


def test_noise_by_column_by_row_and_as_a_covariance_follows_its_labels():
    by_well = {"east": 3.0, "north": 1.0, "south": 2.0}
    for noise in (by_well, pd.Series(by_well)):
        assert eki.InverseProblem(None, PRIOR, DATA, noise).noise.std.tolist() == [1, 2, 3] * 4
    by_time = pd.Series([4.0, 3.0, 2.0, 1.0], TIMES[::-1])
    assert eki.InverseProblem(None, PRIOR, DATA, by_time).noise.std.tolist() == np.repeat([1, 2, 3, 4], 3).tolist()
    cov = pd.DataFrame(np.diag([9.0, 1.0, 4.0]), list(by_well), list(by_well))
    assert eki.InverseProblem(None, PRIOR, DATA.iloc[0], noise_cov=cov).noise.std.tolist() == [1, 2, 3]


def test_a_coordinate_that_is_no_index_is_a_label_too():
    coords = {"depth": ("well", [5, 5, 9]), "easting": ("well", [3.0, 1.0, 2.0]), "name": ("well", WELLS)}
    data = xr.DataArray([1.0, 2.0, 3.0], coords, "well")
    assert eki.InverseProblem(None, PRIOR, data, data[::-1].drop_vars("easting")).noise.std.tolist() == [1, 2, 3]
    data = data.drop_vars("name")
    assert eki.InverseProblem(None, PRIOR, data, data[::-1]).noise.std.tolist() == [1, 2, 3]


def test_dates_are_labels_at_any_resolution():
    days = pd.date_range("2020-01-01", periods=3)
    noise = pd.Series([3.0, 2.0, 1.0], days.as_unit("s")[::-1])
    assert eki.InverseProblem(None, PRIOR, pd.Series(0.0, days), noise).noise.std.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "known, labels, message",
    [
        (WELLS, ["north", "south", "west"], r"lacks \[east\]"),
        (["a", "a", "b"], ["a", "b", "a"], "repeated"),
        ([2, 0, 1], [0, 1, 2], "before a sort"),
    ],
)
def test_labels_that_match_in_part_are_refused(known, labels, message):
    with pytest.raises(ValueError, match=message):
        eki.InverseProblem(None, PRIOR, pd.Series(0.0, known), pd.Series(1.0, labels))


@pytest.mark.parametrize("known, labels", [(WELLS, None), (WELLS, list("xyz")), ([0, 2, 5], None), (None, [7, 2, 1])])
def test_labels_that_we_do_not_know_leave_the_order(known, labels):
    problem = eki.InverseProblem(None, PRIOR, pd.Series(np.zeros(3), known), pd.Series([1.0, 2.0, 3.0], labels))
    assert problem.noise.std.tolist() == [1, 2, 3]


def test_tables_of_solves_are_matched_by_column_and_by_row():
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(20, 2)), list("abcdefghijklmnopqrst"), ["slope", "offset"]
    )
    outputs = pd.DataFrame(table[list(PRIOR)].to_numpy() @ DESIGN.T, table.index, DATA.stack().index).iloc[::-1]
    method = pickle.loads(pickle.dumps(replace(eki.LocalPC(solves=(table, outputs.iloc[:, ::-1])), batch=2)))
    problem = eki.InverseProblem(lambda p: p @ p.new_tensor(DESIGN.T), PRIOR, DATA.stack(), STD.ravel())
    np.testing.assert_allclose(eki.invert(problem, method, eki.TemperedEKI()).estimate, MEAN, atol=1e-6)
    fitted = eki.PolynomialChaos(PRIOR, 1).fit(table, outputs)
    np.testing.assert_allclose(fitted(torch.eye(2).double()), DESIGN.T, atol=1e-9)
    with pytest.raises(ValueError, match=r"lacks \[offset\]"):
        fitted.fit(table.rename(columns={"offset": "level"}), outputs)


@pytest.mark.parametrize("shape", [(12,), (4, 3), (1, 4, 3), (2, 2, 3), (3, 4), (2, 6), (3, 2, 2)])
@pytest.mark.parametrize("batched", [False, True])
def test_a_transposed_output_is_never_reshaped_into_place(shape, batched):
    def model(p):
        return (np.asarray(p) @ DESIGN.T).reshape(*p.shape[:-1], *shape)

    problem = eki.InverseProblem(model if batched else eki.Function(model), PRIOR, DATA.to_numpy(), STD)
    if shape[-1] in (3, 12):
        np.testing.assert_allclose(eki.invert(problem, update=eki.UKI()).estimate, MEAN, atol=1e-3)
    else:
        with pytest.raises((ValueError, eki.TooManyFailures), match=r"shape \(4, 3\) or be flat.*transposed"):
            eki.invert(problem)


@pytest.mark.parametrize(
    "value",
    [
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"a": pd.array([1], "Int64"), "b": pd.array([None], "Float64"), "c": [Decimal(3)]}),
        pd.Series([1, None, 3], dtype="category"),
        pd.Series([1.0, math.nan, 3.0], dtype="Sparse"),
        [Decimal(1), pd.NA, Fraction(6, 2)],
        [torch.tensor(1.0, requires_grad=True), np.ma.masked, np.longdouble(3)],
        [np.ma.masked_equal([1, -999, 3], -999)],
        np.array([True, None, "3"], object),
        np.array([3, math.nan, 1], ">f4")[::-1],
        array.array("d", [1, math.nan, 3]),
        sparse.csr_array([[1, math.nan, 3]]),
        torch.tensor([1, math.nan, 3]).to_sparse(),
    ],
)
def test_each_kind_of_number_and_of_missing_value_is_read(value):
    np.testing.assert_array_equal(as_float64("data", value).flatten(), [1, math.nan, 3])


@pytest.mark.parametrize(
    "value, cause",
    [
        (pd.Series(pd.to_timedelta([1, 2], "s")), "durations"),
        (np.array(["2020-01-01"], "datetime64[D]"), "dates"),
        ([datetime.date(2020, 1, 1)], "date"),
        (np.zeros(2, [("t", float), ("y", float)]), r"fields \['t', 'y'\]"),
        (xr.Dataset({"a": ("x", [1.0]), "b": ("x", [2.0])}), "Pick a variable"),
        (pd.Series(["1.5", "n/a"]), "n/a"),
        (np.array([1, 2j], object), "complex"),
        ({"a": 1.0}, "as a list"),
        ({"a": [1.0, 2.0]}, "columns side by side"),
        ({1.0, 2.0}, "as a list"),
        ([[1.0], [1.0, 2.0]], "differ in shape"),
        ([10**400], "too large"),
    ],
)
def test_what_is_no_array_of_numbers_is_refused_with_the_cause(value, cause):
    with pytest.raises(TypeError, match=f"observations must be .*{cause}"):
        eki.InverseProblem(None, PRIOR, value, 0.1)
