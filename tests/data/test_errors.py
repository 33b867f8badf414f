"""Bad data get a DataError that names the place."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from tests.data.helpers import simulation_covariates
from torch_smc2.data import Panel, read_data
from torch_smc2.errors import DataError

INF, NAN = float("inf"), float("nan")
DAYS = pd.date_range("2024-01-01", periods=3)


def indexed(index):
    return pd.Series(np.ones(len(index)), index=index)


BAD_Y = {
    "empty list": ([], "empty"),
    "empty series": (indexed(DAYS)[:0], "empty"),
    "empty frame": (pd.DataFrame(), "empty"),
    "wrong separator": (pd.DataFrame(index=pd.Index(["1;2"], name="day;flow")), "sep="),
    "empty rows": (np.ones((3, 0)), "empty"),
    "only dates": (pl.DataFrame({"day": [date(2024, 1, 1)]}), "empty"),
    "none": (None, "y is None"),
    "dict": ({"flow": [1]}, "dict of distributions.*Panel"),
    "string": ("flow.csv", "Load the file"),
    "path": (Path("flow.csv"), "Load the file"),
    "set": ({1, 2}, "no order"),
    "generator": ((i for i in range(2)), r"list\(y\)"),
    "lazy frame": (pl.LazyFrame({"a": [1]}), "collect"),
    "other object": (object(), "y is <object.*not a number"),
    "scalar": (1.0, r"pass \[y\]"),
    "scalar tensor": (torch.tensor(1.0), r"pass \[y\]"),
    "ragged": ([[1, 2], [3, 4], [5]], r"y\[2\] has shape \(1,\), but y\[0\] has shape \(2,\)"),
    "number among rows": ([[1, 2], 3], r"ragged: y\[1\]"),
    "rows labelled apart": ([pd.Series({"a": 1, "b": 2}), pd.Series({"b": 2, "a": 1})], r"y\[1\] and y\[0\]"),
    "list of dicts": ([{"a": 1}], r"y\[0\].*dict"),
    "text in a list": ([1, "2"], r"y\[1\] is the text '2'"),
    "text array": (np.array([["1", "2"]]), r"y\[0, 0\] is the text '1'"),
    "text column": (pd.DataFrame({"a": [1, 2], "flow": [None, "3"]}), r"y\[1\] \(column 'flow'\) is the text '3'"),
    "text categories": (pd.Series(["1"], dtype="category"), "text"),
    "polars text": (pl.DataFrame({"flow": ["1"]}), "'flow'.*text"),
    "column of lists": (pl.DataFrame({"a": [[1, 2]]}), "'a'.*sequences"),
    "complex": ([1, 2j], r"y\[1\] is the complex"),
    "complex tensor": (torch.tensor([1j]), "complex"),
    "records": (np.zeros(2, dtype=[("a", float)]), "structured"),
    "dates as values": (DAYS, r"y\[0\].*a date"),
    "durations": (np.array([1], dtype="m8[ns]"), "duration"),
    "polars durations": (pl.Series([1], dtype=pl.Duration), "duration"),
    "infinite": ([1, 2, -INF], r"y\[2\] is -inf"),
    "infinite entry": (pd.DataFrame({"a": 1, "b": [1, INF, 1]}, DAYS), r"y\[1\] \(2024-01-02, column 'b'\) is inf"),
    "huge integer": ([1.5, 10**5000], r"y\[1\].*too big"),
    "rounded integer": (np.array([0, 2**53 + 1]), r"y\[1\] is 9007199254740993.*too big"),
    "rounded beside a gap": (pd.Series([None, 2**53 + 1], dtype="Int64"), r"y\[1\].*too big"),
    "rounded beside a null": (pl.Series([None, 2**53 + 1]), r"y\[1\].*too big"),
    "falling dates": (indexed(DAYS[::-1]), r"y\[1\] is dated 2024-01-02.*2024-01-03.*Sort"),
    "falling periods": (indexed(DAYS.to_period()[::-1]), "2024-01-02.*Sort"),
    "falling durations": (indexed(pd.to_timedelta([2, 1], unit="h")), "1:00:00.*Sort"),
    "falling date objects": (indexed(DAYS.date[::-1]), "2024-01-02.*Sort"),
    "falling date column": (pd.DataFrame({"day": DAYS[::-1], "a": 1}), "2024-01-02.*Sort"),
    "falling polars dates": (pl.DataFrame({"day": list(DAYS.date[::-1]), "a": 1}), "2024-01-02.*Sort"),
    "repeated date": (indexed(DAYS[[0, 1, 1]]), r"y\[2\].*duplicate"),
    "NaT": (indexed(DAYS.insert(1, pd.NaT)), r"y\[1\] is missing"),
    "missing date object": (indexed([date(2024, 1, 1), None]), r"y\[1\] is missing"),
    "null date": (pl.DataFrame({"day": [date(2024, 1, 1), None], "a": 1}), r"y\[1\] is missing"),
    "falling ISO text": (indexed(["2024-03-03", "2024-03-02"]), r"y\[1\] is dated 2024-03-02.*Sort"),
    "falling text column": (pl.DataFrame({"day": ["2024-03", "2024-02"], "a": 1}), "2024-02-01.*Sort.*'day'"),
    "repeated quarter": (indexed(["2024Q1", "2024Q1"]), "duplicate"),
    "falling years as text": (indexed(["1873", "1872"]), "1872.*Sort"),
    "missing ISO text": (indexed(["2024-03-03", None]), r"y\[1\] is missing"),
    "ISO text as values": (pd.Series(["2024-03-03"]), "to_datetime"),
    "column of other dates": (pd.DataFrame({"day": ["01/02/2024"], "a": 1}), "'day'.*to_datetime"),
    "numbers as text": (pd.DataFrame({"a": ["1871", "1872"], "b": 1}), "'a'.*to_numeric"),
    "decimal commas": (pd.Series(["1.160,5"]), "decimal="),
    "text for a gap": (pd.Series(["1", "2", "-"]), r"y\[2\].*na_values"),
    "row with a date": (pd.DataFrame({"day": DAYS, "a": 1}).iloc[-1], r"iloc\[\[-1\]\]"),
    "ragged dict": ({"a": [1, 2], "b": [1]}, "'a' has 2 rows and 'b' has 1.*Panel"),
    "dict of numbers": ({"a": 1, "b": 2.0}, "'a'.*in a list"),
    "empty dict": ({}, "empty"),
    "dict of unlike series": ({"a": indexed(DAYS), "b": indexed(DAYS.shift(1))}, "'a' and 'b'.*indexes"),
    "dict of falling dates": ({"a": indexed(DAYS[::-1])}, "Sort"),
    "panel": (Panel([[1]]), "is a Panel"),
    "two date columns": (pd.DataFrame({"from": DAYS, "to": DAYS.shift(1), "a": 1}), "'from'.*'to'"),
    "index and column of dates": (pd.DataFrame({"day": DAYS.shift(1), "a": 1}, DAYS), "index.*'day'"),
    "duplicate columns": (pd.DataFrame([[1, 2]], columns=["a", "a"]), "duplicate.*'a'"),
    "multi-index": (indexed(pd.MultiIndex.from_product([["a"], [1, 2]])), "MultiIndex"),
    "multi-index columns": (pd.DataFrame([[1]], columns=pd.MultiIndex.from_tuples([("a", "b")])), "MultiIndex"),
}


@pytest.mark.parametrize(("y", "message"), BAD_Y.values(), ids=BAD_Y)
def test_bad_data_are_named(y, message):
    with pytest.raises(DataError, match=message):
        read_data(y).select(None, None)
    if y is not None:
        with pytest.raises(DataError, match="covariates"):
            simulation_covariates(y, 3)


BAD_COVARIATES = {
    "short": (np.ones((2, 5)), "covariates have 2 rows.*3 steps"),
    "transposed": (np.ones((2, 3)), "covariates.*axis 0"),
    "gap": ([[1, 2], [3, None], [5, 6]], r"covariates\[1, 1\] is missing"),
    "infinite": (pd.Series([1, 2, INF], name="rain"), r"covariates\[2\] \(column 'rain'\) is inf"),
    "other dates": (indexed(DAYS.shift(1)), r"2024-01-01, but covariates\[0\] 2024-01-02"),
    "other dates as text": (indexed(DAYS.shift(1).astype(str)), r"2024-01-01, but covariates\[0\] 2024-01-02"),
    "other kind of date": (indexed(DAYS.to_period()), "covariates with periods"),
    "time zone": (indexed(DAYS.tz_localize("UTC")), "no time zone.*covariates.*UTC"),
}


@pytest.mark.parametrize(("covariates", "message"), BAD_COVARIATES.values(), ids=BAD_COVARIATES)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(DataError, match=message):
        read_data(indexed(DAYS), covariates)


@pytest.mark.parametrize("labels", [[1, 2, 3], ["a", "b", "c"]])
def test_covariates_in_another_order_are_refused(labels):
    with pytest.raises(DataError, match="covariates disagree"):
        read_data(indexed(labels), indexed(labels[::-1]))


@pytest.mark.parametrize("index", [DAYS.as_unit("s"), DAYS.date, DAYS.astype(str), [7, 8, 9]])
def test_covariates_with_the_same_dates_or_with_none_are_accepted(index):
    assert read_data(indexed(DAYS), indexed(index)).covariates.shape == (3, 1)
