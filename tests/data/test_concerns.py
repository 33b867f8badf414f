"""Doubtful times get a warning, and ordinary ones do not."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_smc2.data import read_data

DAYS = pd.date_range("2024-03-01", periods=60)
TRADING = pd.bdate_range("2024-01-02", periods=120).delete([9, 34, 62, 63, 100, 101, 102, 103, 104])
HOURS = pd.date_range("2024-03-25", periods=24 * 12, freq="h", tz="Europe/Paris")
RNG = np.random.default_rng(0)


def data_at(index, name=None):
    return read_data(pd.Series(1.0, index if name is None else pd.Index(index, name=name)))


REGULAR = {
    "days": DAYS,
    "days as text": DAYS.astype(str),
    "zoned days": DAYS.tz_localize("Europe/Paris"),
    "weeks": pd.date_range("2024", periods=30, freq="W"),
    "months": pd.date_range("2024", periods=30, freq="MS"),
    "business month ends": pd.date_range("2024", periods=30, freq="BME"),
    "quarters": pd.period_range("2024", periods=30, freq="Q"),
    "years": pd.date_range("1990", periods=30, freq="YE"),
    "hours": HOURS,
    "durations": pd.timedelta_range(0, periods=30, freq="90min"),
    "numbered years": pd.Index(range(1871, 1901), name="year"),
    "decimal years": pd.Index((2020 + np.arange(30) / 12).round(2), name="year"),
    "days as numbers": pd.Index(DAYS.strftime("%Y%m%d").astype(int), name="day"),
    "months as numbers": pd.Index(pd.period_range("2024", periods=30, freq="M").strftime("%Y%m").astype(int), name="m"),
}
ORDINARY = {
    "trading days": TRADING,
    "a week of trading": TRADING[:7],
    "trading periods": TRADING.to_period("D"),
    "trading days with offsets": TRADING.tz_localize("America/New_York").astype(str),
    "few trading days with offsets": pd.bdate_range("2024-10-28", periods=8, tz="America/New_York").astype(str),
    "one Saturday": TRADING.union([pd.Timestamp("2024-01-20")]),
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "Monday to Saturday": DAYS[DAYS.day_of_week < 6],
    "trading hours": HOURS[HOURS.hour.isin([9, 10, 11, 13, 14, 15]) & (HOURS.day_of_week < 5)],
    "local hours": HOURS.tz_localize(None),
    "every six hours by the clock": HOURS[HOURS.hour % 6 == 0],
    "irregular days": DAYS[0] + pd.to_timedelta(RNG.integers(1, 6, 50).cumsum(), unit="D"),
    "irregular numbers": pd.Index(RNG.exponential(size=50).cumsum(), name="t"),
    "unnamed numbers": pd.Index([5, 4, 4, 1, 2, 3, 9]),
    "words": pd.Index(["market", "may", "b2", "1.2.3"], name="label"),
    "two rows": DAYS[[0, 9]],
}


@pytest.mark.parametrize("index", [*REGULAR.values(), *ORDINARY.values()], ids=[*REGULAR, *ORDINARY])
def test_ordinary_times_raise_no_concern(index):
    assert data_at(index).concerns() == {}


@pytest.mark.parametrize("index", REGULAR.values(), ids=REGULAR)
@settings(max_examples=5)
@given(start=st.integers(1, 20), length=st.integers(1, 8))
def test_a_hole_is_found_at_its_row(index, start, length):
    data = data_at(index.delete(range(start, start + length)))
    assert f"at y[{start}]." in data.concerns()["hole"]
    assert "hole" in data.head(start).extended(data.tail(start)).concerns(start)
    assert "hole" not in data.concerns(start + 1) | data.concerns(reads_time=True)


def test_a_hole_is_named():
    assert "2024-03-08 to 2024-03-19" in data_at(DAYS.delete(range(8, 18))).concerns()["hole"]
    assert re.search("'year'.*1873 to 1880", data_at([1871, 1872, 1873, 1880], "year").concerns()["hole"])
    assert "hole" in data_at(TRADING.delete(range(40, 60))).concerns()
    assert "y[702]" in data_at(np.delete(np.arange(800), 702), "t").concerns(700)["hole"]


@pytest.mark.parametrize(("labels", "fault"), [([3, 2, 1], "falls"), ([1, 2, 2], "repeats"), (["9", "8"], "falls")])
def test_a_named_index_should_rise(labels, fault):
    assert f"'year' {fault}" in data_at(labels, "year").concerns()["order"]
    assert read_data(pd.Series(1, pd.Index(labels, name="id")), times=range(len(labels))).concerns() == {}


def test_the_joint_of_an_update_is_checked():
    data = data_at([1, 2, 3], "year").extended(data_at([3, 4], "year"))
    assert ("order" in data.concerns(3), data.concerns(4)) == (True, {})


@pytest.mark.parametrize(
    "labels",
    [
        ["01/02/2024", "02/02/2024"],
        ["1.2.24", "2.2.24"],
        ["Jan 2024", "Feb 2024"],
        ["1-Mar-24", "2-Mar-24"],
        ["Friday, March 1, 2024"],
        ["03/2024"],
        ["2024-W05", "2024-W06"],
        ["Q1 2024"],
        ["2024-02-29", "2024-02-30"],
        ["2024-03-01", "2024-03-02", "Total"],
        ["1871", "1872", "Total"],
        ["2024-03-01 10:00", "2024-03-01 11:00Z"],
    ],
)
def test_other_dates_are_not_guessed(labels):
    data = data_at(labels)
    assert (data.index().tolist(), [*data.concerns()]) == (labels, ["unread_dates"])
    assert [*data_at(DAYS).extended(data).concerns(len(DAYS))] == ["unread_dates"]
    assert data.extended(read_data([1])).concerns(len(data)) == {}


def test_a_column_of_other_dates_is_pointed_out_though_it_is_not_read():
    data = read_data({"day": ["02/01/2024", "01/01/2024"], "a": [1, 2]}).select(["a"], None)
    assert "'day'" in data.concerns()["unread_dates"]


@pytest.mark.parametrize(
    ("of_y", "of_covariates"),
    [
        (pd.Index([1871, 1872], name="year"), pd.Index([1872, 1873], name="year")),
        (pd.Index([1871, 1872], name="year"), pd.Index(["1872", "1873"])),
        (pd.period_range("1871", periods=2, freq="Y"), pd.Index([1872, 1873], name="year")),
        (DAYS[:2], pd.Index([2, 1], name="week")),
    ],
)
def test_covariates_with_other_numbers_are_pointed_out(of_y, of_covariates):
    assert [*read_data(pd.Series(1, of_y), pd.Series(1, of_covariates)).concerns()] == ["covariate_index"]
    assert read_data(pd.Series(1, of_y), pd.Series(1, of_y)).concerns() == {}
    assert read_data(pd.Series(1, of_y), pd.Series([1, 1])).concerns() == {}


def test_the_index_of_the_covariates_counts_where_y_has_none():
    assert "order" in read_data([1, 2], pd.Series(1, pd.Index([2, 1], name="year"))).concerns()


def test_some_concerns_are_only_for_a_model_that_reads_time():
    several = read_data({"from": DAYS, "to": DAYS.shift(1), "a": np.ones(60)}).select(["a"], None)
    for data, kind in (several, "several_dates"), (data_at(REGULAR["days as numbers"]), "dates_as_numbers"):
        assert (data.concerns(), [*data.concerns(reads_time=True)]) == ({}, [kind])
