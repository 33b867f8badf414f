"""The time that a model reads, through updates and into forecasts."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.helpers import saved
from torch_smc2.data import read_data
from torch_smc2.errors import DataError

Y = [1.0, 2.0, 3.0]
DATES = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-05"])


def data_at(index, name=None):
    return read_data(pd.Series(1.0, index if name is None else pd.Index(index, name=name)))


def future(data, steps=2, covariates=None, times=None, reads_time=True):
    return data.future(steps, covariates, times, reads_time=reads_time, reads_covariates=False)


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, torch.tensor, pd.Series, pd.Index, pl.Series, pd.DataFrame, lambda t: np.c_[t]]
)
def test_numbers_are_taken_as_they_are(form):
    data = read_data(pd.Series(Y, DATES), times=form([-1.0, 0.5, 4.0]))
    assert (data.clock().dtype, data.clock().tolist()) == (torch.float64, [-1, 0.5, 4])
    assert data.index().tolist() == [-1, 0.5, 4]


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        list(DATES),
        DATES.date,
        DATES.to_numpy().astype("datetime64[D]"),
        DATES.astype(str).tolist(),
        np.array(DATES.astype(str).tolist()),
        DATES.to_period("D"),
        DATES.tz_localize("Asia/Tokyo"),
        DATES - pd.Timestamp("2024"),
    ],
)
def test_dates_are_days_since_the_first_row(dates):
    forms = read_data(Y, times=dates), read_data(Y, times=pd.Series(dates)), data_at(dates)
    for data in (*forms, read_data(pd.DataFrame({"when": dates, "y": Y})), read_data(Y, pd.Series(Y, dates))):
        assert (saved(data).clock().tolist(), data.times.are_dates) == ([0, 1, 4], True)


def test_other_sources_of_time():
    assert read_data(Y, times=pl.Series(DATES.date.tolist())).clock().tolist() == [0, 1, 4]
    assert data_at([1871, 1875], "year").clock().tolist() == [1871, 1875]
    assert data_at([1871, 1875]).clock().tolist() == data_at(["a", "b"]).clock().tolist() == [0, 1]
    assert data_at(pd.date_range("2024-03-31", periods=2, tz="Europe/Paris")).clock().tolist() == [0, 23 / 24]
    assert data_at(pd.period_range("1203", periods=3, freq="Y")).clock().tolist() == [0, 365, 731]
    assert data_at([date(1, 1, 1), date(1, 1, 3)]).clock().tolist() == [0, 2]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 3, 2], r"times\[2\] is 2.*Sort"),
        ([1, 1, 2], r"times\[1\].*duplicate"),
        ([1, None, 2], r"times\[1\] is missing"),
        ([1, 2, np.inf], r"times\[2\] is inf"),
        (DATES[::-1], r"times\[1\] is 2024-03-02"),
        (DATES[:2].insert(0, pd.NaT), r"times\[0\] is missing"),
        ([1, 2], "times has 2 entries.*3 steps"),
        (1.0, "times is a single value"),
        ("day", "times is a string"),
        (np.ones((3, 2)), "times has shape"),
        (["01/02/2024", "02/02/2024", "03/02/2024"], "times.*to_datetime"),
        ([DATES[0], 1, 2], r"times\[0\]"),
        (pd.Series([1, 2, 3], [2, 1, 0]), "times disagree"),
    ],
)
def test_bad_times_are_named(times, message):
    with pytest.raises(DataError, match=message):
        read_data(pd.Series(Y), times=times)


TIMED = {
    "none": lambda t: read_data(np.ones(len(t))),
    "numbers": lambda t: read_data(np.ones(len(t)), times=t),
    "index": lambda t: data_at(t, "hours"),
    "dates": lambda t: data_at(pd.Timestamp("2024-03-25", tz="Europe/Paris") + pd.to_timedelta(t, unit="h")),
}


@pytest.mark.parametrize("make", TIMED.values(), ids=TIMED)
@settings(max_examples=10)
@given(times=st.sets(st.integers(0, 400), min_size=2, max_size=6).map(sorted), cut=st.integers(1, 5))
def test_pieces_keep_the_clock_of_the_whole(make, times, cut):
    whole, cut = make(times), min(cut, len(times) - 1)
    joined = saved(make(times[:cut])).extended(make(times[cut:]))
    assert joined.same_as(whole, reads_time=True)
    assert torch.equal(joined.clock(), whole.clock())
    assert torch.equal(torch.cat([whole.head(cut).clock(), saved(whole.tail(cut)).clock()]), whole.clock())


@pytest.mark.parametrize("first", TIMED)
@pytest.mark.parametrize("second", TIMED)
def test_all_rows_must_be_timed_in_one_way(first, second):
    data = saved(TIMED[first]([1, 2]).extended(TIMED[second]([3, 4])))
    if first == second or {first, second} == {"numbers", "index"}:
        assert len(data.clock()) == 4
    else:
        with pytest.raises(DataError, match="Time all rows in one way"):
            data.clock()
    assert torch.equal(data.head(2).clock(), TIMED[first]([1, 2]).clock())


def test_a_clock_that_cannot_be_trusted_is_refused():
    for data, message in [
        (data_at([3, 2], "year"), "'year' has 2"),
        (data_at([1, 2], "year").extended(data_at([2], "year")), r"y\[2\]"),
        (data_at([1, None], "year"), r"y\[1\] has none"),
        (data_at(["01/02/2024"]), "to_datetime"),
    ]:
        with pytest.raises(DataError, match=message):
            data.clock()
    with pytest.raises(DataError, match="start at 2.*those times"):
        read_data([1, 1], times=[1, 2]).extended(read_data([1], times=[2]))


def test_times_are_part_of_the_data():
    data = read_data(Y, times=[1, 2, 3])
    assert not any(data.same_as(other) for other in (read_data(Y), read_data(Y, times=[1, 2, 4])))
    assert not read_data(Y).same_as(read_data(Y, times=DATES), reads_time=True)


EVEN = {
    "days": {"freq": "D"},
    "zoned days": {"freq": "D", "tz": "Europe/Paris"},
    "zoned hours": {"freq": "7h", "tz": "Europe/Paris"},
    "business days": {"freq": "B"},
    "Sunday to Thursday": {"freq": pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")},
    "business hours": {"freq": "bh"},
    "weeks": {"freq": "W"},
    "half months": {"freq": "SMS"},
    "the 19th": {"freq": pd.DateOffset(months=1)},
    "month ends": {"freq": "ME"},
    "business month ends": {"freq": "BME"},
    "third Fridays": {"freq": "WOM-3FRI"},
    "quarters": {"freq": "QS", "tz": "America/New_York"},
    "years": {"freq": "YE"},
}


@pytest.mark.parametrize("spacing", EVEN.values(), ids=EVEN)
@pytest.mark.parametrize("declared", [True, False])
def test_even_dates_go_on(spacing, declared):
    dates = pd.date_range("2024-03-19 09:00", periods=30, **spacing)
    data = saved(data_at(dates[:16] if declared else pd.DatetimeIndex(dates[:16], freq=None)))
    ahead = future(data, 14)
    assert ahead.index().tolist() == dates[16:].tolist()
    assert torch.equal(data.extended(ahead).clock(), data_at(dates).clock())
    assert torch.equal(ahead.clock(), data_at(dates).clock()[16:])


def test_other_even_rows_go_on():
    assert future(read_data(Y)).index().tolist() == future(data_at([*"abc"])).clock().tolist() == [3, 4]
    assert future(data_at([1990, 1995], "year")).clock().tolist() == [2000, 2005]
    assert future(read_data(np.ones(50), times=torch.arange(50) / 10)).clock().tolist() == pytest.approx([5, 5.1])
    assert future(data_at(["2024-01"])).clock().tolist() == [31, 60]
    assert future(data_at(pd.PeriodIndex(["2024Q4"], freq="Q"))).index().astype(str).tolist() == ["2025Q1", "2025Q2"]
    offsets = pd.date_range("2024-10-24", periods=6, tz="Europe/Paris")
    assert future(data_at(offsets[:5].astype(str)), 1).index()[0] == offsets[5]


@pytest.mark.parametrize(
    ("data", "label"),
    [
        (data_at(pd.bdate_range(end="2024-07-12", periods=30).delete([12, 23])), pd.Timestamp("2024-07-15")),
        (data_at(["2024-01", "2024-02", "2024-03", "2024-06"]), pd.Timestamp("2024-07-01")),
        (data_at(DATES), pd.Timestamp("2024-03-06")),
        (read_data(Y, times=[0, 1, 4]), 5),
        (read_data([1], times=[7]), 8),
    ],
)
def test_uneven_rows_go_on_only_for_a_model_that_reads_no_time(data, label):
    assert future(data, reads_time=False).index()[0] == label
    with pytest.raises(DataError, match="Pass times="):
        future(data)


def test_a_forecast_takes_its_times_as_given_or_from_its_covariates():
    data = read_data(pd.DataFrame({"a": Y, "b": Y}, DATES), {"rain": Y, "wind": Y}).select(["b", "a"], ["rain"])
    later = pd.to_datetime(["2024-03-10", "2024-03-20"])
    for ahead in future(data, times=later), future(data, covariates=pd.DataFrame({"x": "a", "rain": 1}, later)):
        assert data.extended(ahead).clock().tolist() == [0, 1, 4, 9, 19]
        assert (ahead.y.shape, bool(ahead.y.isnan().all()), ahead.covariates.shape) == ((2, 2), True, (2, 1))
    years = pd.Series(1.0, pd.Index([1, 2, 4, 8, 9], name="year"))
    assert future(read_data(years.iloc[:3], years.iloc[:3]), 2, years.iloc[3:]).clock().tolist() == [8, 9]
    assert future(read_data(Y, Y), 2, pd.Series(1, later)).clock().tolist() == [3, 4]
    assert future(read_data(Y, Y), 2, pd.Series(1, later), reads_time=False).index().equals(later)
    with pytest.raises(DataError, match="'rain'"):
        data.future(2, times=later, reads_time=True, reads_covariates=True)


@pytest.mark.parametrize("reads_time", [False, True])
@pytest.mark.parametrize("index", [DATES, DATES.astype(str), DATES.to_period("D"), pd.Index([1, 2, 3], name="year")])
def test_a_forecast_cannot_be_in_the_past(index, reads_time):
    series = pd.Series(Y, index)
    for data in read_data(series, series), read_data(Y, series):
        with pytest.raises(DataError, match="covariates of the forecast start"):
            future(data, 1, series.iloc[-1:], reads_time=reads_time)
        with pytest.raises(DataError, match="times of the forecast start"):
            future(data, 1, times=index[-1:], reads_time=reads_time)


def test_a_forecast_is_timed_as_the_fit_was():
    for data, times in (read_data(Y), [5, 6]), (data_at(DATES), [5, 6]), (read_data(Y, times=Y), DATES[:2]):
        with pytest.raises(DataError, match="one way"):
            future(data, times=times)
