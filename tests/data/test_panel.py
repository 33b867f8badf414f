"""Many series, from dicts, arrays and long tables."""

import enum

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.helpers import through_file
from torch_smc2.data import Panel
from torch_smc2.errors import DataError

DAYS = pd.date_range("2024-01-01", periods=9)
TABLE = pd.DataFrame(
    {
        "shop": ["b", "b", "b", "a", "c", "c"],
        "floor": [1, 1, 2, 1, 1, 1],
        "day": DAYS[[2, 3, 5, 0, 1, 4]],
        "week": [2, 3, 5, 0, 1, 4],
        "sold": [1.0, None, 3.0, 4.0, 5.0, 6.0],
        "rain": [0, 1, 2, 3, 4, 5],
    }
)


def saved(units):
    return Panel._from_plain(through_file(units._to_plain()))


def clocks(units):
    return {label: clock.tolist() for label, clock in zip(units.units, units._clocks())}


def from_frame(frame=TABLE, **arguments):
    return Panel.from_frame(frame, **{"unit": "shop", "y": "sold", "time": "day", **arguments})


@pytest.mark.parametrize("form", [torch.tensor, np.array, list, lambda rows: dict(enumerate(rows))])
def test_units_lie_on_axis_0(form):
    rows = [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
    for units in Panel(form(rows)), Panel(form(rows), form(rows), form(rows)):
        assert (units.units, len(units), [data.y.tolist() for data in units._series]) == ([0, 1, 2], 3, rows)
        assert units._series[2].y_dtype == (torch.float32 if form is torch.tensor else None)
    assert clocks(units)[1] == [3, 4]


@pytest.mark.parametrize("time", ["day", "week", "text"])
@settings(max_examples=5)
@given(order=st.permutations(range(6)))
def test_a_long_table_in_any_order(time, order):
    table = TABLE.assign(text=TABLE["day"].astype(str)).iloc[list(order)]
    polars = pl.DataFrame(table.to_dict("list"))
    for frame in table, table.astype({"shop": "category"}), table.set_index(["shop", time]), polars:
        units = saved(from_frame(frame, time=time, covariates="rain"))
        assert units.units == list(dict.fromkeys(table["shop"]))
        assert clocks(units) == {"b": [2, 3, 5], "a": [0], "c": [1, 4]}
        data = units._series[units.units.index("c")]
        assert (data.y.tolist(), data.covariates.tolist(), data.y_columns) == ([5, 6], [[4], [5]], ("sold",))


def test_other_layouts_of_a_table():
    assert from_frame(unit=["shop", "floor"]).units == [("b", 1), ("b", 2), ("a", 1), ("c", 1)]
    assert from_frame(y=["sold"])._series[0].y.shape == (3, 1)
    assert clocks(from_frame(time=None))["b"] == [0, 1, 2]
    assert clocks(from_frame(TABLE.set_index("day"), time=None))["b"] == [2, 3, 5]
    assert from_frame()._same_as(
        Panel({shop: rows.set_index("day")["sold"] for shop, rows in TABLE.groupby("shop", sort=False)})
    )


def test_labels_are_plain_and_survive_saving():
    Colour = enum.Enum("Colour", {"RED": "red"}, type=str)
    labels = [np.str_("a"), np.int64(1), "1", (np.int32(2), ("b",)), 2.5, Colour.RED]
    units = saved(Panel({label: [1] for label in labels})).units
    assert repr(units) == "['a', 1, '1', (2, ('b',)), 2.5, 'red']"


BAD = {
    "no unit": (lambda: Panel({}), "empty"),
    "empty unit": (lambda: Panel({"a": [1], "b": []}), "unit 'b'.*empty"),
    "single series": (lambda: Panel([1.0, 2.0]), "unit 0.*single number"),
    "frame": (lambda: Panel(TABLE), "from_frame"),
    "infinity": (lambda: Panel(torch.tensor([[1, 2], [3, torch.inf]])), r"unit 1: y\[1\] is inf"),
    "other shape": (lambda: Panel({"a": [1], "b": [[1, 2]]}), r"unit 'b'.*\(2,\).*unit 'a'"),
    "other columns": (lambda: Panel({"a": TABLE[["sold"]], "b": TABLE[["rain"]]})._select(None, None), "unit 'b'"),
    "absent column": (lambda: Panel({"a": TABLE[["sold"]], "b": TABLE[["rain"]]})._select(["sold"], None), "unit 'b'"),
    "missing label": (lambda: Panel({"a": [1], None: [1]}), "unit 1.*missing"),
    "date as a label": (lambda: Panel({DAYS[0]: [1]}), "Timestamp.*strings"),
    "short covariates": (lambda: Panel({"a": [1, 2]}, {"a": [1]}), "unit 'a'.*covariates"),
    "absent covariates": (lambda: Panel({"a": [1], "b": [1]}, {"a": [1]}), "covariates for unit 'b'"),
    "too many times": (lambda: Panel([[1, 2, 3]], times=[1, 2, 3]), "1 units, but times for 3"),
    "repeated time": (lambda: Panel({"a": [1, 2]}, times={"a": [1, 1]}), "unit 'a'.*times"),
    "repeated row": (lambda: from_frame(TABLE.iloc[[0, 3, 4, 3]]), "unit 'a'.*2024-01-01.*rows 1 and 3"),
    "falling index": (lambda: from_frame(TABLE.set_index("day")[::-1], time=None), "unit 'c'.*must rise"),
    "row without a label": (lambda: from_frame(TABLE.assign(shop=[1, 1, 2, None, 3, 3])), "row 3.*missing"),
    "null label": (lambda: from_frame(pl.DataFrame({"shop": ["a", None], "sold": 1}), time=None), "row 1.*missing"),
    "row without a time": (lambda: from_frame(TABLE.assign(day=[1, 2, 3, None, 1, 2])), "unit 'a'.*no time"),
    "other dates": (lambda: from_frame(TABLE.assign(day=TABLE["day"].dt.strftime("%d/%m/%Y"))), "'day'.*to_datetime"),
    "misspelt column": (lambda: from_frame(y="Sold"), "Is 'sold' meant"),
    "gap in a covariate": (lambda: from_frame(covariates="sold"), "unit 'b': row 1.*'sold'.*missing"),
    "empty table": (lambda: from_frame(TABLE[:0]), "empty"),
    "rows seen before": (lambda: from_frame()._extended(from_frame(TABLE[4:])), "unit 'c'.*already reach"),
    "weeks seen before": (lambda: from_frame(time="week")._extended(from_frame(TABLE[5:], time="week")), "unit 'c'"),
    "new unit of another shape": (lambda: Panel([[1]])._extended(Panel({"z": [[1, 2]]})), "unit 'z'.*shape"),
    "mixed times": (lambda: saved(Panel({"a": [1], "b": pd.Series(1, DAYS)}))._clocks(), "unit 'b'.*one way"),
    "new unit without times": (lambda: from_frame()._extended(Panel({"z": [1]}))._clocks(), "unit 'z'.*one way"),
}


@pytest.mark.parametrize(("make", "message"), BAD.values(), ids=BAD)
def test_bad_input_names_the_unit(make, message):
    with pytest.raises(DataError, match=message):
        make()


def test_the_origin_stays_when_rows_and_units_come():
    early = saved(from_frame(TABLE.iloc[[0, 1]])._select(None, None))
    units = saved(early._extended(from_frame(TABLE.iloc[[3, 2, 4, 5]])))
    assert clocks(units) == {"b": [0, 1, 3], "a": [-2], "c": [-1, 2]}
    assert (units._same_as(from_frame()), units._same_as(from_frame(), reads_time=True)) == (True, False)
    assert units._series[2].future(1, reads_time=True, reads_covariates=False).clock().tolist() == [5]


def test_units_share_one_order_of_columns():
    frames = {"a": pd.DataFrame({"u": [1], "v": [2]}), "b": pd.DataFrame({"v": [4], "u": [3]}), "c": [[5, 6]]}
    units = Panel(frames)._select(None, None)
    assert [(data.y.tolist(), data.y_columns) for data in units._series[1:]] == [
        ([[3, 4]], ("u", "v")),
        ([[5, 6]], ("u", "v")),
    ]
    units = saved(Panel({"a": {"u": [1], "note": ["x"]}, "b": {"w": [0], "u": [2]}})._select(["u"], None))
    assert units._extended(Panel({"c": {"z": [0], "u": [3]}}))._series[2].y.tolist() == [[3]]


def test_the_columns_of_a_wide_table_are_units():
    wide = pd.DataFrame({"north": [1, 2], "south": [3, 4], "east": [5, 6]})
    units = Panel({"n": wide["north"], "s": wide["south"]})._select(None, None)
    assert units._extended(Panel({"n": wide["north"]}))._extended(Panel({"e": wide["east"]})).units == ["n", "s", "e"]


def test_concerns_name_the_unit():
    units = Panel({"a": pd.Series(1, DAYS), "b": pd.Series(1, DAYS.delete(4))})
    assert units._concerns()["hole"].startswith("In unit 'b'")
    assert units._concerns([0, 5]) == {}


def test_units_that_are_alike_are_saved_together():
    mixed = Panel([[1], pd.Series([1, 2], ["a", "b"]), [2, 3], pd.Series([1], ["c"]), pd.Series(1, DAYS)])
    assert [len(units._to_plain()["groups"]) for units in (from_frame(), mixed)] == [1, 3]
    assert saved(mixed)._same_as(mixed, reads_time=True)
    assert [data.index().tolist() for data in saved(mixed)._series[1:4]] == [["a", "b"], [0, 1], ["c"]]
