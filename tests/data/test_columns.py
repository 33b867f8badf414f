"""Columns are chosen by name, in frames and dicts."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.helpers import saved
from torch_smc2.data import read_data, without_observations
from torch_smc2.errors import DataError

COLUMNS = {"cases": [1.0, None], "beds": [3, 4], "note": ["a", "b"], "ratio": [1.0, np.inf], "rain": [5.0, 6.0]}
FORMS = [dict, pd.DataFrame, pl.DataFrame, lambda columns: dict(pd.DataFrame(columns))]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=5)
@given(order=st.permutations([*COLUMNS]))
def test_the_chosen_columns_come_in_the_model_s_order(form, order):
    table = form({name: COLUMNS[name] for name in order})
    data = read_data(table, table).select(["beds", "cases"], ["rain"])
    data = saved(data).extended(read_data(table, table))
    np.testing.assert_array_equal(data.y, [[3, 1], [4, np.nan]] * 2)
    assert (data.covariates.tolist(), data.y_columns) == ([[5], [6]] * 2, ("beds", "cases"))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("y", "covariates", "message"),
    [
        (["bed"], [], "no column 'bed' in y.*'cases'.*'note'.*Is 'beds' meant"),
        (["note"], [], r"y\[0\] \(column 'note'\) is the text"),
        (["ratio"], [], r"y\[1\] \(column 'ratio'\) is inf"),
        (["beds"], ["cases"], r"covariates\[1\] \(column 'cases'\) is missing"),
        (["beds"], ["Rain"], "Is 'rain' meant"),
        (["beds"], None, "'cases'"),
        (None, [], "'note'|dict"),
    ],
)
def test_a_column_that_is_needed_must_be_usable(form, y, covariates, message):
    data = read_data(form(COLUMNS), form(COLUMNS))
    assert (data.y_columns, data.covariate_columns) == (("cases", "beds", "rain"), ("beds", "rain"))
    with pytest.raises(DataError, match=message):
        data.select(y, covariates)


def test_later_data_need_the_chosen_columns():
    data = read_data(COLUMNS, COLUMNS).select(["beds"], ["rain"]).with_event_shape(())
    assert data.aligned(read_data(pd.Series([7], name="beds"), {"rain": [1]})).y.tolist() == [7]
    faulty = [({"beds": ["x"]}, {"rain": [1]}), ([1], {"rain": [1]}), ({"beds": [1]}, [1]), ({"beds": [1]}, None)]
    for y, covariates in faulty:
        with pytest.raises(DataError, match="'beds'|'rain'"):
            data.extended(read_data(y, covariates))


def test_covariates_that_are_not_chosen_may_come_or_not():
    data = saved(read_data([1, 2], COLUMNS).select(None, []))
    assert data.extended(read_data([1, 2], COLUMNS)).extended(read_data([1])).covariates is None


def test_entries_with_more_axes_become_flat_columns():
    columns = {"a": torch.ones(3, 2).double(), "b": np.arange(6).reshape(3, 1, 2), "c": pd.DataFrame({"x": [1, 2, 3]})}
    data = read_data(columns | {"source": "survey"})
    assert (data.y_columns, data.y_dtype) == (("a[0]", "a[1]", "b[0,0]", "b[0,1]", "c[0]"), torch.float64)
    assert data.select(["b[0,1]", "c"], None).y.tolist() == [[1, 1], [3, 2], [5, 3]]
    with pytest.raises(DataError, match=r"no column 'a'.*'a\[0\]'"):
        data.select(["a"], None)
    with pytest.raises(DataError, match=r"column 'a\[1\]'\) is inf"):
        read_data({"a": [[1, np.inf]], "b": [1]}).select(["a[0]"], None)


def test_a_dict_of_covariates_may_be_read_by_position():
    assert read_data([1], {"a": [2], "b": [3]}).select(None, None).covariates.tolist() == [[2, 3]]


def test_the_rows_of_a_simulation():
    data = without_observations(2, COLUMNS, times=["2024-01-01", "2024-01-08"]).select(None, ["rain"])
    assert (data.y.tolist(), data.covariates.tolist(), data.clock().tolist()) == ([0, 0], [[5], [6]], [0, 7])
    assert without_observations(3).clock().tolist() == [0, 1, 2]
