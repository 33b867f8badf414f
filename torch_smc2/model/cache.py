"""Spare a model that is used again and again, as in a training loop, its check and its tracing at each call."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torch_smc2.data import Data, Panel
from torch_smc2.errors import warn
from torch_smc2.model.checks.data import check_data, data_concerns
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.known_values import take_snapshot
from torch_smc2.model.placement import implied_device, implied_dtype
from torch_smc2.model.prepared import PreparedModel, precision_problem, prepare
from torch_smc2.model.series import Series, parts_of


@dataclass(frozen=True)
class _Entry:
    circumstances: tuple
    data: Any
    prepared: PreparedModel
    series: Series
    warned: frozenset[str]


_entries: WeakKeyDictionary[nn.Module, dict[tuple, _Entry]] = WeakKeyDictionary()


def prepare_again(
    model: nn.Module,
    data: Data | Panel,
    dtype: torch.dtype | None = None,
    device: torch.device | None = None,
    *,
    observed: bool = True,
    live: bool = False,
    as_new: bool = False,
) -> tuple[PreparedModel, Series]:
    """As `prepare`, but reuse what was learnt of the same values and code on data of the same form.

    Args:
        live: As for `prepare`. The values of the weights then do not count, and the copy's may be out of date.
        as_new: Behave exactly as a first call would: reuse only for the very same data, and leave the warnings about
            the data to the caller.
    """
    first, snapshot = parts_of(data)[0], take_snapshot(model, with_weights=not live)
    placement = dtype, implied_dtype(model, first), device or implied_device(model, first)
    circumstances = snapshot.items, placement, _form(first)
    entries = _entries.setdefault(model, {})
    entry = last = entries.get((observed, live))
    if entry is not None and (entry.circumstances != circumstances or (as_new and not snapshot.is_complete)):
        entry = None
    if entry is not None and not _is_same(entry, data):
        entry = None if as_new or not observed else _for_other_data(entry, data)

    if entry is None:
        prepared, conformed = prepare(model, data, dtype, device, observed=observed, live=live)  # type: ignore[type-var]
        entry = _Entry(circumstances, data, prepared, prepared.series(conformed), frozenset())
    else:
        if not snapshot.is_complete:
            entry = replace(
                entry, prepared=entry.prepared.on(FrozenModel(model, entry.prepared.dtype, entry.prepared.device))
            )
        for message in entry.prepared.warnings if as_new else ():
            warn(message)
    if observed and not as_new and (last is None or entry.series is not last.series):
        concerns = data_concerns(entry.prepared, entry.series)
        for kind in concerns.keys() - entry.warned:
            warn(concerns[kind])
        entry = replace(entry, warned=entry.warned | concerns.keys())
    entries[observed, live] = entry
    return entry.prepared, entry.series


def _form(data: Data) -> tuple:
    covariates = None if data.covariates is None else data.covariates.shape[1:]
    return data.y.shape[1:], data.y_columns, data.y_dtype, covariates, data.covariate_columns


def _is_same(entry: _Entry, data: Data | Panel) -> bool:
    if type(entry.data) is not type(data):
        return False
    old: Any = entry.data
    reads_time = entry.prepared.spec.reads_time
    if isinstance(data, Panel):
        return old is data or old._same_as(data, reads_time=reads_time)
    same_labels = (old.times is None) == (data.times is None) and old.y_header.form == data.y_header.form
    return same_labels and old.same_as(data, reads_time=reads_time)


def _for_other_data(entry: _Entry, data: Any) -> _Entry | None:
    """`None` where the values of the data choose the dtype, and may choose another."""
    prepared, conformed = entry.prepared, entry.prepared.conform(data)
    asked, implied, _ = entry.circumstances[1]
    may_widen = asked is None and implied is torch.float32 and parts_of(data)[0].y_dtype is None
    if may_widen and (precision_problem(prepared, conformed) is None) != (prepared.dtype is torch.float32):
        return None
    series = prepared.series(conformed)
    check_data(prepared, series)
    return replace(entry, data=data, series=series)
