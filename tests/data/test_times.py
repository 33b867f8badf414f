"""The rows' labels come back as they were given, and go on into the future."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.data.helpers import assert_same_index, saved
from torch_smc2.data import read_data

DAYS = pd.date_range("2024-03-28", periods=6, name="day")
INDEXES = {
    "days": DAYS,
    "nanoseconds": DAYS.as_unit("ns"),
    "zone": pd.date_range("2024-03-28", periods=6, tz="Europe/London"),
    "clock change": pd.date_range("2024-10-26 23:00", periods=6, freq="h", tz="Europe/London"),
    "offset": pd.date_range("2024-03-28", periods=6, tz=timezone(-timedelta(hours=3, minutes=30))),
    "business days": pd.bdate_range("2024-01-02", periods=6),
    "month ends": pd.date_range("2024-01-31", periods=6, freq="ME"),
    "undeclared months": pd.DatetimeIndex(pd.date_range("2024-01-01", periods=6, freq="MS"), freq=None),
    "years": pd.period_range("1201", periods=6, freq="Y", name="year"),
    "quarters": pd.period_range("2024Q1", periods=6, freq="Q-MAR"),
    "fortnights": pd.period_range("2024-01-01", periods=6, freq="2W"),
    "durations": pd.timedelta_range(0, periods=6, freq="90min"),
    "date objects": pd.Index(DAYS.date),
    "range": pd.RangeIndex(6),
    "falling numbers": pd.Index([60, 50, 40, 30, 20, 10]),
    "fractions": pd.Index(np.arange(6) / 4, name="hours"),
}


def times_of(index):
    return read_data(pd.Series(1.0, index)).times


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_survives_saving_and_goes_on(index):
    times = saved(read_data(pd.Series(1.0, index[:4]))).times
    assert times.name == index.name
    assert_same_index(times.to_index(), index[:4])
    assert_same_index(times.future(2), index[4:])


@pytest.mark.parametrize("name", ["days", "month ends", "years", "fortnights", "durations", "date objects", "range"])
def test_a_single_label_has_a_future(name):
    assert times_of(INDEXES[name][:1]).future(2).tolist() == INDEXES[name][1:3].tolist()


def test_uneven_dates_go_on_by_the_median_gap():
    assert times_of(DAYS[[0, 1, 4, 5]]).future(1)[0] == DAYS[-1] + pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("past", "ahead"),
    [
        (["2024-01-31", "2024-02-29", "2024-03-28", "2024-04-30", "2024-05-31"], ["2024-06-28", "2024-07-31"]),
        (["2024-01-02", "2024-02-01", "2024-03-01", "2024-04-01", "2024-05-01"], ["2024-06-03", "2024-07-01"]),
        (["2023-09-29", "2023-12-29", "2024-03-28"], ["2024-06-28", "2024-09-30"]),
        (
            [f"2024-01-{day:02} {hour}:30" for day in (4, 5, 8, 9, 10, 11, 12) for hour in (10, 11, 12)][:-1],
            ["2024-01-12 12:30", "2024-01-15 10:30", "2024-01-15 11:30", "2024-01-15 12:30", "2024-01-16 10:30"],
        ),
    ],
    ids=["last of a month", "first of a month", "last of a quarter", "hours"],
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_market_goes_on_by_its_calendar(past, ahead, zone):
    future = times_of(pd.DatetimeIndex(past, tz=zone)).future(len(ahead))
    assert future.tolist() == pd.DatetimeIndex(ahead, tz=zone).tolist()


def test_text_goes_on_as_row_numbers():
    times = saved(read_data(pd.Series(1.0, ["b", "a"]))).times
    assert (times.to_index().tolist(), times.future(2).tolist()) == (["b", "a"], [2, 3])


def test_a_skipped_date_drops_the_frequency():
    data = read_data(pd.Series(1.0, DAYS[:2])).extended(read_data(pd.Series(1.0, DAYS[3:])))
    assert_same_index(data.times.to_index(), DAYS.delete(2))


def test_units_and_zones_may_differ_between_updates():
    early = pd.DatetimeIndex(np.array(["1500-01-01"], dtype="datetime64[s]"), tz="UTC")
    late = pd.DatetimeIndex(["2024-01-01 09:00"], tz="Asia/Tokyo").as_unit("ns")
    data = read_data(pd.Series(1.0, early)).extended(read_data(pd.Series(1.0, late)))
    assert data.times.to_index().tolist() == [early[0], late[0]]
    noon = datetime(2024, 1, 1, 12)
    data = read_data(pd.Series(1.0, [date(2024, 1, 1)])).extended(read_data(pd.Series(1.0, [noon])))
    assert data.times.to_index()[1] == noon


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("days", [DAYS.date, DAYS.to_pydatetime()], ids=["date", "datetime"])
def test_a_column_of_dates_gives_the_times(frame, days):
    data = read_data(frame({"flow": range(6), "day": list(days)}))
    assert (data.y_columns, data.times.name) == (("flow",), "day")
    assert data.times.same_as(times_of(DAYS))


@pytest.mark.parametrize(
    "index", [DAYS.astype(object), pd.CategoricalIndex(DAYS), pd.Index([DAYS.date[0], *DAYS.to_pydatetime()[1:]])]
)
def test_wrapped_dates_are_dates(index):
    assert times_of(index).same_as(times_of(DAYS))


def test_messages_show_local_time():
    assert times_of(DAYS.tz_localize("Asia/Tokyo")).label(0) == "2024-03-28 00:00:00+09:00"
    assert times_of(INDEXES["offset"]).label(0) == "2024-03-28 00:00:00-03:30"
    assert times_of(DAYS + pd.Timedelta(minutes=90)).label(0) == "2024-03-28 01:30"


TEXT = {
    "days": (["2024-03-01", "2024-03-02"], ["2024-03-01", "2024-03-02"]),
    "slashes": (["2024/3/1", "2024/3/10"], ["2024-03-01", "2024-03-10"]),
    "padded": ([" 2024-03-01", "2024-03-02 "], ["2024-03-01", "2024-03-02"]),
    "times": (["2024-03-01T10:00", "2024-03-01 10:00:30.5"], ["2024-03-01 10:00", "2024-03-01 10:00:30.5"]),
    "months": (["2024-03", "2024-04"], ["2024-03-01", "2024-04-01"]),
    "quarters": (["2023Q4", "2024-Q1"], ["2023-10-01", "2024-01-01"]),
    "offsets": (["2024-03-31 00:00+01:00", "2024-04-01 00:00+02:00"], ["2024-03-30 23:00Z", "2024-03-31 22:00Z"]),
}


@pytest.mark.parametrize(("text", "dates"), TEXT.values(), ids=TEXT)
def test_iso_text_is_dates(text, dates):
    columns = {"flow": [1, 2], "day": text}
    frames = pd.DataFrame(columns), pd.DataFrame(columns).astype({"day": "category"}), pl.DataFrame(columns), columns
    for y in (*frames, pd.Series([1, 2], text, name="flow")):
        data = saved(read_data(y).select(["flow"], None))
        assert data.index().tolist() == [pd.Timestamp(day) for day in dates]


def test_digits_are_dates_only_in_an_index_and_where_they_can_be_years():
    assert times_of(["1871", "1872"]).future(1)[0] == pd.Timestamp("1873")
    assert times_of(["20240301"]).label(0) == "2024-03-01"
    assert [times_of(codes).kind for codes in (["1002", "1001"], ["2024.5", "2024.1"], ["20241301"])] == ["text"] * 3


@pytest.mark.parametrize(
    "later", [pd.period_range("2024Q3", periods=1, freq="Q"), pd.DatetimeIndex(["2024-07-01"], tz="Asia/Tokyo")]
)
def test_text_goes_with_periods_and_zones(later):
    data = saved(read_data(pd.Series(1.0, ["2024Q1", "2024Q2"]))).extended(read_data(pd.Series(1.0, later)))
    assert data.clock().tolist() == [0, 91, 182]
    assert read_data(pd.Series(1.0, later)).extended(read_data(pd.Series(1.0, ["2024Q4"]))).clock().tolist() == [0, 92]


def test_a_zoned_polars_column_keeps_its_zone():
    days = pl.Series(DAYS.to_pydatetime().tolist()).dt.replace_time_zone("Europe/London")
    data = read_data(pl.DataFrame({"day": days, "flow": 1.0}))
    assert data.index().tolist() == DAYS.tz_localize("Europe/London").tolist()
    assert str(data.index().tz) == "Europe/London"
