"""Reshaping, appending, slicing and saving the data."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.helpers import assert_same_index, saved, simulation_covariates
from torch_smc2.data import read_data
from torch_smc2.errors import DataError

DAYS = pd.date_range("2024-01-01", periods=6, name="day")
Y = pd.DataFrame({"flow": [1, 2, None, 4, 5, 6], "depth": range(6)}, DAYS)
X = pd.DataFrame({"rain": range(6), "heat": range(10, 16)}, DAYS)


@pytest.mark.parametrize(("shape", "event"), [((4,), ()), ((4, 1), ()), ((4,), (1,)), ((1, 2), (2,)), ((1, 1), ())])
def test_rows_take_the_event_shape(shape, event):
    assert read_data(np.ones(shape)).with_event_shape(torch.Size(event)).y.shape == (shape[0], *event)


@pytest.mark.parametrize(
    ("shape", "event", "message"),
    [
        ((1, 50), (), r"\(1, 50\).*\(\).*axis 0"),
        ((2, 50), (2,), "axis 0.*transpose"),
        ((2,), (2,), "axis 0.*single step"),
        ((50, 2), (), "single column"),
        ((50, 3), (2,), r"\(50, 3\).*\(50, 2\)"),
    ],
)
def test_other_shapes_are_refused(shape, event, message):
    with pytest.raises(DataError, match=message):
        read_data(np.ones(shape)).with_event_shape(event)


def test_a_stray_column_is_named():
    frame = pd.DataFrame({"year": [1871, 1872, 1873], "flow": [5, 3, 4]})
    with pytest.raises(DataError, match=r"\['year', 'flow'\].*if 'year' labels the rows"):
        read_data(frame).with_event_shape(())
    with pytest.raises(DataError, match="'year'"):
        read_data([1]).extended(read_data(frame))
    with pytest.raises(DataError, match="'year'"):
        read_data([1], [1]).extended(read_data([1, 2, 3], frame))


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.sets(st.integers(1, 5)), st.permutations([*Y.columns]), st.permutations([*X.columns]))
def test_pieces_add_up_to_the_whole(cuts, y_order, x_order):
    whole, bounds = read_data(Y, X), [*sorted(cuts), 6]
    data = read_data(Y[: bounds[0]], X[: bounds[0]])
    for start, stop in pairwise(bounds):
        data = saved(data).extended(read_data(Y[start:stop][y_order], X[start:stop][x_order]))
        assert data.same_as(whole.head(stop))
    assert_same_index(data.times.to_index(), DAYS)
    assert (data.y_columns, data.covariate_columns) == (("flow", "depth"), ("rain", "heat"))


@pytest.mark.parametrize("n", range(7))
def test_head_and_tail_split_the_data(n):
    data = read_data(Y, X)
    joined = data.head(n).extended(data.tail(n))
    assert (len(data.head(n)), len(joined.times), joined.same_as(data)) == (n, 6, True)


@pytest.mark.parametrize(
    ("y", "covariates", "message"),
    [
        (Y[4:][["flow"]], X[4:], r"y.*missing \['depth'\]"),
        (Y[4:], X[4:].assign(wind=1), r"covariates.*unexpected \['wind'\]"),
        (np.ones((2, 3)), X[4:], r"\(3,\).*\(2,\)"),
        (Y[4:], np.ones(2), r"covariates of shape \(2, 2\)"),
        (Y["flow"][4:].rename("level"), X[4:], "'level'"),
        (Y[4:].assign(note="a"), X[4:], "'note'"),
        (dict(Y[4:]), X[4:], "dict"),
        (Y[4:], None, "covariates.*'rain'"),
        (Y[3:], X[3:], "start at 2024-01-04.*reach 2024-01-04"),
        (Y[4:].to_period(), X[4:].to_numpy(), "periods"),
        (Y[4:].tz_localize("UTC"), X[4:].to_numpy(), "time zone"),
    ],
)
def test_rows_that_do_not_follow_are_refused(y, covariates, message):
    with pytest.raises(DataError, match=message):
        read_data(Y[:4], X[:4]).extended(read_data(y, covariates))


@pytest.mark.parametrize("index", [DAYS, DAYS.astype(str), DAYS.to_period(), range(6), [*"abcdef"]])
@pytest.mark.parametrize("columns", ["flow", ["flow"], ["flow", "depth"]])
def test_a_row_of_a_frame_is_not_a_series_of_steps(index, columns):
    y, x = Y.set_axis(index), X.set_axis(index)
    with pytest.raises(DataError, match=r"'flow', 'depth'.*iloc\[\[-1\]\]"):
        read_data(y[columns].iloc[:4]).extended(read_data(y.iloc[-1]))
    with pytest.raises(DataError, match=r"iloc\[\[-1\]\]"):
        read_data(y[columns].iloc[4:5], x.iloc[4])
    fit = read_data(y[columns].iloc[:4], x["rain"].iloc[:4])
    with pytest.raises(DataError, match=r"'rain', 'heat'.*iloc\[\[-1\]\]"):
        fit.extended(read_data(y[columns].iloc[4:], x.iloc[4]))
    with pytest.raises(DataError, match=r"'rain', 'heat'.*iloc\[\[-1\]\]"):
        fit.future(2, x.iloc[4], reads_time=False, reads_covariates=True)


def test_a_row_is_known_by_its_name_where_the_fit_has_no_names():
    unnamed = pd.DataFrame(Y.to_numpy(), DAYS)
    for fitted, row in (
        ([1.0], Y.iloc[-1]),
        ([1.0], Y.reset_index(drop=True).iloc[-1]),
        (unnamed[0][:2], unnamed.iloc[-1]),
    ):
        with pytest.raises(DataError, match="iloc"):
            read_data(fitted).extended(read_data(row))


def test_series_that_are_not_rows_are_taken():
    assert len(read_data(Y["flow"][:4]).extended(read_data(Y[["flow"]].iloc[-1]))) == 5
    assert len(read_data(Y["flow"]).extended(read_data(pd.Series([1, 2], ["a", "b"], name="flow")))) == 8
    assert len(read_data([1]).extended(read_data(pd.Series([1, 2], ["a", "b"])))) == 3
    assert len(read_data(pd.Series(1, ["a"], name=1)).extended(read_data(pd.Series(1, ["b", "c"], name=1)))) == 3
    first, second = (read_data(pd.Series(1, ["a", "b"]), times=days) for days in (DAYS[:2], DAYS[2:4]))
    assert len(first.extended(second)) == 4


def test_a_list_of_rows_is_matched_by_name():
    assert read_data(Y[:4]).extended(read_data([Y[["depth", "flow"]].iloc[4]])).y[-1].tolist() == [5, 4]


def test_covariates_cannot_appear_later():
    with pytest.raises(DataError, match="no covariates"):
        read_data([1]).extended(read_data([1], [1]))


def test_aligning_leaves_the_dates_unchecked():
    data = read_data(Y)
    assert data.aligned(read_data(Y[["depth", "flow"]])).same_as(data)
    assert read_data([1]).aligned(read_data([[1], [2]])).y.shape == (2,)


def test_dates_are_remembered_across_undated_rows():
    flow = Y["flow"]
    data = saved(read_data(flow[:3]).extended(read_data([1.0])).extended(read_data(pd.Series([1.0]))))
    assert data.times is None
    with pytest.raises(DataError, match="2024-01-03"):
        data.extended(read_data(flow[2:]))
    assert len(data.extended(read_data(flow[3:]))) == 8
    assert len(data.head(2).extended(read_data(flow[2:])).times) == 6
    with pytest.raises(DataError, match="2024-01-06"):
        read_data([1.0]).extended(read_data(flow)).extended(read_data(flow))


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [([1, 2], [3], True), ([1, 2], [3.5], True), (["b"], ["a"], True), ([0, 1], [0], False), (["a"], ["a"], False)],
)
def test_plain_labels_are_kept_unless_they_restart(first, second, kept):
    times = read_data(pd.Series(1, first)).extended(read_data(pd.Series(1, second))).times
    assert times.to_index().tolist() == first + second if kept else times is None


def test_sameness_counts_values_and_shared_times():
    data = read_data(Y, X)
    assert data.same_as(read_data(Y.to_numpy(), X.to_numpy()))
    others = read_data(Y + 1, X), read_data(Y, X + 1), read_data(Y), read_data(Y.shift(freq="D"), X.to_numpy())
    others += read_data(Y.set_axis(["depth", "flow"], axis=1), X), read_data(Y.assign(note="a"), X)
    assert not any(data.same_as(other) for other in (*others, data.head(5)))


def test_places():
    assert read_data(Y).place(3, 0) == "y[3] (2024-01-04, column 'flow')"
    assert read_data(Y).place(3) == "y[3] (2024-01-04)"
    assert read_data(Y[["flow"]]).with_event_shape(()).place(3) == "y[3] (2024-01-04, column 'flow')"
    assert read_data(pd.Series([1, 2], [1871, 1872])).place(1) == "y[1] (label 1872)"
    assert read_data(pd.Series([1, 2])).place(1) == "y[1]"
    assert read_data(np.ones((2, 2, 2))).place(1, (0, 1)) == "y[1, 0, 1]"


def test_forecast_covariates_are_matched_to_the_fit():
    def ahead(covariates, like):
        return like.future(6, covariates, reads_time=False, reads_covariates=True).covariates

    data = read_data(Y, X)
    assert torch.equal(ahead(X[["heat", "rain"]].shift(6, freq="D"), data), data.covariates)
    assert simulation_covariates(None, 6) is None
    assert ahead(None, read_data(Y)) is None
    for covariates, like in (None, data), (X[["rain"]], data), (np.ones((6, 3)), data), (X, read_data(Y)):
        with pytest.raises(DataError, match="covariates"):
            ahead(covariates, like)


def test_the_dtype_and_device_are_saved():
    data = saved(read_data(torch.ones(2)))
    assert (data.y_dtype, data.y_device) == (torch.float32, torch.device("cpu"))
