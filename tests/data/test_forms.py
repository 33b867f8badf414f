"""Every ordinary form of the same data gives the same bits."""

import copy
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tests.data.helpers import simulation_covariates
from torch_smc2.data import read_data

seeded = settings(derandomize=True, max_examples=20, deadline=None, database=None)

NAN = float("nan")
WHOLE = st.integers(-2000, 2000).map(float)  # Exact in every dtype down to float16.
REAL = st.floats(allow_nan=False, allow_infinity=False)


def values(elements, max_dims, min_dims=1):
    shapes = arrays.array_shapes(min_dims=min_dims, max_dims=max_dims, max_side=4)
    return arrays.arrays(np.float64, shapes, elements=elements)


def objects(y, convert=float, gap=None):
    return np.array([gap if np.isnan(value) else convert(value) for value in y.flat], dtype=object).reshape(y.shape)


def read_only(y):
    y = y.copy()
    y.flags.writeable = False
    return y


def assert_same_bits(tensor, expected):
    assert (tensor.dtype, tensor.shape, tensor.is_contiguous()) == (torch.float64, expected.shape, True)
    assert tensor.numpy().tobytes() == expected.tobytes()


ANY_RANK = {
    "list": lambda y: y.tolist(),
    "tuple of arrays": tuple,
    "none": lambda y: objects(y).tolist(),
    "pandas NA": lambda y: objects(y, gap=pd.NA).tolist(),
    "negative NaN": lambda y: np.where(np.isnan(y), -NAN, y),
    "object": objects,
    "decimal": lambda y: objects(y, Decimal),
    "masked": lambda y: np.ma.masked_array(np.nan_to_num(y, nan=np.inf), mask=np.isnan(y)),
    "list of masked": lambda y: list(np.ma.masked_array(np.nan_to_num(y), mask=np.isnan(y))),
    "reversed view": lambda y: y[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "big-endian": lambda y: y.astype(">f8"),
    "tensor": torch.tensor,
    "sparse": lambda y: torch.tensor(y + 0.0).to_sparse() if y.all() else y,
    "list of tensors": lambda y: list(torch.tensor(y, requires_grad=True)),
}
NARROW = {
    "float16": lambda y: y.astype(np.float16),
    "float32 tensor": lambda y: torch.tensor(y).float(),
    "ints": lambda y: objects(y, int).tolist(),
    "masked ints": lambda y: np.ma.masked_array(np.nan_to_num(y, nan=-999).astype(np.int16), mask=np.isnan(y)),
}
SERIES = {
    "series": pd.Series,
    "index": pd.Index,
    "Int64": lambda y: pd.Series(y).astype("Int64"),
    "Float32": lambda y: pd.Series(y).astype("Float32"),
    "categorical": lambda y: pd.Series(y).astype("category"),
    "sparse": lambda y: pd.Series(pd.arrays.SparseArray(y)),
    "extension array": lambda y: pd.array(y, dtype="Int64"),
    "decimal": lambda y: pd.Series(objects(y, Decimal)),
    "polars": pl.Series,
    "polars nulls": lambda y: pl.Series(objects(y, int).tolist(), dtype=pl.Int32),
    "polars decimal": lambda y: pl.Series(objects(y, Decimal).tolist(), dtype=pl.Decimal(10, 2)),
}
FRAMES = {
    "pandas": pd.DataFrame,
    "nullable": lambda y: pd.DataFrame(y).convert_dtypes(),
    "series of rows": lambda y: pd.Series(list(y), name="position"),
    "list of series": lambda y: [pd.Series(row) for row in y],
    "polars": lambda y: pl.DataFrame(y, orient="row").fill_nan(None),
    "polars arrays": lambda y: pl.Series("position", y),
}


@pytest.mark.parametrize(
    ("forms", "strategy"),
    [
        (ANY_RANK, values(REAL | st.just(NAN), 3)),
        (NARROW, values(WHOLE | st.just(NAN), 3)),
        (SERIES, values(WHOLE | st.just(NAN), 1)),
        (FRAMES, values(WHOLE | st.just(NAN), 2, 2)),
    ],
    ids=["any-rank", "narrow", "series", "frames"],
)
@seeded
@given(data=st.data())
def test_every_form_gives_the_same_bits(forms, strategy, data):
    y = data.draw(strategy)
    for form in forms.values():
        assert_same_bits(read_data(form(y)).y, y)


@seeded
@given(values(REAL, 3))
def test_covariates_have_a_column_axis_in_every_form(covariates):
    expected = covariates[:, None] if covariates.ndim == 1 else covariates
    for form in ANY_RANK.values():
        assert_same_bits(read_data(np.zeros(len(covariates)), form(covariates)).covariates, expected)
        assert_same_bits(simulation_covariates(form(covariates), len(covariates)), expected)


@pytest.mark.parametrize(
    "y",
    [
        range(2),
        [False, True],
        [np.False_, np.int8(1)],
        np.array([False, True]),
        np.array([0, 1], dtype=np.uint8),
        np.array([0, 1], dtype=np.uint64),
        torch.tensor([False, True]),
        torch.tensor([0, 1], dtype=torch.bfloat16),
        pd.Series([False, True], dtype="boolean"),
        pl.Series([False, True]),
    ],
)
def test_flags_and_small_types_are_numbers(y):
    assert_same_bits(read_data(y).y, np.array([0.0, 1.0]))


def test_big_integers_are_read_where_they_are_exact():
    assert read_data(np.array([2**62, -(2**53)])).y.tolist() == [2**62, -(2**53)]


def test_none_stands_for_a_whole_row():
    assert_same_bits(read_data([None, [1, 2]]).y, np.array([[NAN, NAN], [1, 2]]))


@pytest.mark.parametrize("form", [np.array, torch.tensor, pd.Series, pd.DataFrame, pl.Series])
def test_the_data_are_a_private_copy(form):
    source = form(np.array([1.0, 2.0]))
    before = copy.deepcopy(source)
    data = read_data(source, source)
    data.y.zero_()
    data.covariates.zero_()
    assert source.tolist() == before.tolist() if form in (np.array, torch.tensor) else source.equals(before)


def test_tensors_are_ordinary_whatever_surrounds_the_call():
    with torch.inference_mode(), torch.device("meta"):
        data = read_data(torch.ones(3, device="cpu"), [1, 2, 3])
        made = [data, data.extended(data), data.head(2), data.with_event_shape((1,)), data.from_plain(data.to_plain())]
    for tensor in [tensor for each in made for tensor in (each.y, each.covariates)]:
        assert (tensor.is_inference(), tensor.device.type) == (False, "cpu")
    assert not read_data(torch.ones(3, requires_grad=True)).y.requires_grad


@pytest.mark.parametrize(
    ("y", "dtype"),
    [
        (torch.ones(2), torch.float32),
        ([torch.tensor(1.0), None, torch.tensor(1.0).double()], torch.float64),
        ([[torch.tensor(1.0), 2.0]], torch.float32),
        (np.ones(2), None),
        ([1.0], None),
    ],
)
def test_only_tensors_set_the_dtype_and_device(y, dtype):
    data = read_data(y)
    assert (data.y_dtype, data.y_device) == (dtype, dtype and torch.device("cpu"))


def test_column_names_are_kept_but_default_numbers_are_not():
    assert read_data(pd.Series([1], name="flow")).y_columns == ("flow",)
    assert read_data([1], pl.DataFrame({"a": [1], "b": [2]})).covariate_columns == ("a", "b")
    assert read_data(pd.DataFrame(np.ones((2, 2)))).y_columns is None
    assert read_data(pl.Series([1])).y_columns is None


@pytest.mark.slow
def test_plain_data_import_neither_pandas_nor_polars():
    code = (
        "import sys; from torch_smc2.data import read_data; read_data([1, None], [[1], [2]]).place(0); "
        "assert not {'pandas', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
