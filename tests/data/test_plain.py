"""Data saved in format 1 are read whole."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.helpers import through_file
from torch_smc2.data import Data, PlainData, read_data, upgrade_plain
from torch_smc2.errors import DataError

NAT = np.iinfo(np.int64).min


def format_1(kind, values, name=None, unit=None, zone=None, frequency=None):
    values = values if kind == "text" else torch.from_numpy(np.array(values))
    return {
        "y": torch.tensor([1.0, 2.0], dtype=torch.float64),
        "covariates": None,
        "times": {"kind": kind, "values": values, "name": name, "unit": unit, "zone": zone, "frequency": frequency},
        "y_columns": ["flow"],
        "covariate_columns": None,
        "y_dtype": "float32",
        "y_device": "cuda:0",
    }


def read_old(old):
    return Data.from_plain(upgrade_plain(old))


def flow(index):
    return read_data(pd.Series([1.0, 2.0], index, name="flow"))


DAYS = pd.date_range("2024-01-01", periods=2)
SAVED = {
    "days": (format_1("datetime", [19723, 19724], "day", "D"), pd.Index(DAYS.date, name="day")),
    "zone": (
        format_1("datetime", [1704034800, 1704121200], None, "s", "Asia/Tokyo", "D"),
        DAYS.tz_localize("Asia/Tokyo"),
    ),
    "offset": (format_1("datetime", [1704047400, 1704133800], None, "s", "+05:30"), DAYS.tz_localize("+05:30")),
    "periods": (format_1("period", [216, 217], None, "Q-DEC"), pd.period_range("2024Q1", periods=2, freq="Q")),
    "durations": (format_1("timedelta", [0, 3600], None, "s", None, "h"), pd.to_timedelta([0, 1], unit="h")),
    "years": (format_1("number", [1871, 1872], "year"), pd.Index([1871, 1872], name="year")),
    "fractions": (format_1("number", [0.5, 0.25]), pd.Index([0.5, 0.25])),
    "text": (format_1("text", ["b", "a"]), pd.Index(["b", "a"])),
}


@pytest.mark.parametrize(("old", "index"), SAVED.values(), ids=SAVED)
def test_format_1_is_read_whole(old, index):
    assert upgrade_plain(old).keys() == PlainData.__annotations__.keys()
    for data in read_old(old), Data.from_plain(through_file(upgrade_plain(old))):
        assert (data.index().tolist(), data.index().name) == (index.tolist(), index.name)
        assert data.same_as(flow(index), reads_time=True)
        assert (data.y_columns, data.y_dtype, data.y_device) == (("flow",), torch.float32, torch.device("cuda:0"))


def test_partial_dates_are_still_checked():
    data = read_old(format_1("datetime", [19723, NAT], None, "D"))
    assert data.times is None
    with pytest.raises(DataError, match="2024-01-01"):
        data.extended(flow(DAYS))


@pytest.mark.parametrize("text", [["2023-12-30", "2023-12-31"], ["2023-11", "2023-12"], ["2022", "2023"]])
def test_text_that_now_reads_as_dates_is_the_same_data_and_goes_on(text):
    data = read_old(format_1("text", text))
    assert data.same_as(flow(text))
    assert data.extended(flow(DAYS)).index()[-1] == data.extended(flow(DAYS.astype(str))).index()[-1] == DAYS[-1]
    with pytest.raises(DataError, match="already reach"):
        data.extended(flow(text))


def test_a_fit_of_text_dates_that_fall_still_opens():
    data = read_old(format_1("text", ["2023-12-31", "2023-12-30"]))
    assert len(data.future(2, reads_time=False, reads_covariates=False).index()) == 2
    assert len(data.extended(flow(DAYS))) == 4


def test_row_numbers_are_the_same_data_as_the_dates_of_the_covariates():
    old = format_1("number", [0, 1]) | {"covariates": torch.ones(2, 1, dtype=torch.float64)}
    assert read_old(old).same_as(read_data(pd.Series([1.0, 2.0]), pd.Series(1.0, DAYS)))
