"""A fit as pandas frames, with the data's own dates. `plots` draws the same things.

A table of one fit has the columns `mean`, `std`, `lower`, `median` and `upper`, where `lower` and `upper` bound the
central interval of probability `prob`. Tables over time are long: a row for each `name` at each `time`. Those of a
panel begin with a column `unit`, and `units=` takes a list of the labels to show.

Examples:
    >>> from torch_smc2 import SMC2, tables
    >>> from torch_smc2.models import LocalLevel
    >>> smc = SMC2(LocalLevel(), num_parameter_particles=100, engine="tensor", seed=0, progress=False)
    >>> tables.forecast(smc.run([0.3, 0.1, 0.8], times=[1990, 1995, 2000]), 2)[["time", "name"]].values.tolist()
    [[2005, 'y'], [2010, 'y'], [2005, 'x'], [2010, 'x']]
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_smc2.errors import DataError
from torch_smc2.model.series import Series
from torch_smc2.panels.posterior import asks_for_units, for_units, parameter_labels
from torch_smc2.results import quantities
from torch_smc2.results.posterior import Posterior, check_posterior
from torch_smc2.results.quantities import StateFunction, as_array
from torch_smc2.settings import central_levels, check_between

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["calibration", "compare", "forecast", "parameters", "predictions", "states"]

_COLUMNS = ("mean", "std", "lower", "median", "upper")


def parameters(posterior: Posterior, prob: float = 0.9) -> "DataFrame":
    """Summarise each parameter, derived ones too, in a row for each scalar.

    The index has names like `beta[3]`, and like `level[north]` for the unit "north" of a panel.
    """
    import pandas as pd

    check_posterior(posterior)
    mean, std, quantiles = posterior.mean, posterior.std, posterior.quantile(central_levels(prob))
    rows = {
        label: row
        for name in mean
        for label, row in zip(
            parameter_labels(posterior, name),
            as_array(torch.stack([mean[name], std[name], *quantiles[name]], -1)).reshape(-1, len(_COLUMNS)),
        )
    }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), list(_COLUMNS), dtype=float)


def states(
    posterior: Posterior,
    prob: float = 0.9,
    filtered: bool = False,
    *,
    of: StateFunction | None = None,
    units: Sequence[Any] | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
) -> "DataFrame":
    """Summarise each element of the state at each time, with the parameters integrated out.

    An integer label, as a `Categorical` draws it, gets a name for each of its values, like `regime == 2`. The mean of
    such a row is a probability, as is that of a Bernoulli state or of a comparison in `of`.

    Args:
        posterior: The fit.
        prob: The probability of the interval.
        filtered: Whether the state at t is given only y[:t + 1], rather than all the data.
        of: A function from drawn states, `(S, T, *event)` or a dict of such, to a dict of what to show in their place.
            If it needs a second argument, that is a dict of the parameters behind each draw, `(S, T, *event)` too.
        units: Which units of a panel to show; by default all.
        num_samples: S, the number of draws.
        seed: Gives other draws.

    Raises:
        ValueError: If `filtered` is asked of a tempered fit, or `of` changes the leading shape.
    """
    if asks_for_units(posterior, units):
        of_unit = partial(states, prob=prob, filtered=filtered, of=of, num_samples=num_samples, seed=seed)
        return _by_unit(for_units(posterior, units, of_unit))
    levels = central_levels(prob)
    draws = quantities.of_past(posterior, of, filtered, num_samples, seed)
    summaries = _summarise(quantities.with_indicators(draws), levels)
    if filtered and of is None and posterior._fit.filtered is not None:
        # The moments that the fit recorded rest on all its state particles.
        for column, moments in enumerate((posterior.filtered_mean, posterior.filtered_std)):
            for name, moment in quantities.by_element(quantities.as_one_draw(moments), "x").items():
                if name in summaries:
                    summaries[name][:, column] = as_array(moment[0, -len(summaries[name]) :])
    return _long(posterior._data.index(), summaries)


def forecast(
    posterior: Posterior,
    steps: int,
    prob: float = 0.9,
    *,
    of: StateFunction | None = None,
    units: Sequence[Any] | None = None,
    **arguments: Any,
) -> "DataFrame":
    """Summarise the next `steps` observations, and after them the states, at the times that follow the data's.

    A state that has the name of a column of the data is called `x.name`.

    Args:
        posterior: The fit.
        steps: How far ahead.
        prob: The probability of the interval.
        of: What to show in place of the states, as in `states`.
        units: Which units of a panel to show; by default all.
        **arguments: Those of `Posterior.forecast`: `covariates`, `times`, `parameters`, `num_samples` and `seed`.
    """
    if asks_for_units(posterior, units):
        return _by_unit(for_units(posterior, units, partial(forecast, steps=steps, prob=prob, of=of), arguments))
    levels, ahead = central_levels(prob), posterior.forecast(steps, **arguments)
    shown = quantities.of_observations(posterior, ahead["y"])
    for name, draws in quantities.with_indicators(quantities.of_future(posterior, of, ahead["x"], arguments)).items():
        shown[f"x.{name}" if name in shown else name] = draws
    times = posterior._future(steps, arguments.get("covariates"), arguments.get("times")).index()
    return _long(times, _summarise(shown, levels))


def predictions(
    posterior: Posterior,
    prob: float = 0.9,
    *,
    units: Sequence[Any] | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
) -> "DataFrame":
    """Summarise each observation as it was predicted from the earlier ones alone, to see whether the model fits.

    The parameters too are integrated over what was known of them then, so this is a backtest. Each component of a row
    is predicted without the others. Quantiles come from the observation's distribution function where its family has
    one, and otherwise from draws.

    Args:
        posterior: A fit by data annealing. Of a tempered one, only the rows that `update` added are predicted.
        prob: The probability of the interval. With 0.98, `lower` is the 1% value at risk.
        units: Which units of a panel to show; by default all. Each is predicted given all the data of the others.
        num_samples: The draws of parameters and state behind each row, 2,000 by default.
        seed: Gives other draws.

    Returns:
        A long table with two more columns. `observed` is NaN in a gap. `pit` is the quantile at which it lies,
        randomised for counts. Under a model that fits, those are independent and uniform.

    Raises:
        ValueError: If all the rows were taken in by tempering.
        ModelError: If the model cannot draw observations.
    """
    if asks_for_units(posterior, units):
        return _by_unit(
            for_units(posterior, units, partial(predictions, prob=prob, num_samples=num_samples, seed=seed))
        )
    ahead = posterior._predictions(central_levels(prob), num_samples, seed)
    columns = ahead.mean, ahead.std, *ahead.quantiles.unbind(-1), ahead.observed, ahead.pit
    summaries = dict(zip(quantities.observation_labels(posterior), as_array(torch.stack(columns, -1)).swapaxes(0, 1)))
    return _long(posterior._data.index(), summaries, (*_COLUMNS, "observed", "pit"))


def calibration(table: "DataFrame", levels: Sequence[float] = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)) -> "DataFrame":
    """Count how often the observations fell below each quantile of their one-step predictions.

    At the level 0.01 this is the backtest of a 1% value at risk.

    Args:
        table: What `predictions` returned, or some of its rows.
        levels: The quantiles to test.

    Returns:
        A row for each `name` and `level`: of `count` observations, `below` were below, where the model `expected` so
        many. `p_value` is that of the exact two-sided binomial test.
    """
    import pandas as pd

    if not isinstance(table, pd.DataFrame) or not {"name", "pit"} <= set(table.columns):
        raise ValueError("calibration takes the table that `tables.predictions(posterior)` returns.")
    levels, rows = [check_between("levels", level, 0, 1) for level in np.atleast_1d(levels).tolist()], []
    for name, pit in table.dropna(subset="pit").groupby("name", sort=False)["pit"]:
        for level in levels:
            count, below = len(pit), int((pit < level).sum())
            rows.append((name, level, count, below, level * count, _binomial_test(below, count, level)))
    return pd.DataFrame(rows, columns=["name", "level", "count", "below", "expected", "p_value"])


def compare(posteriors: Mapping[Any, Posterior]) -> "DataFrame":
    """Rank fits of the same observations by their evidence, best first.

    Returns:
        A row for each fit with its `log_evidence`, the Monte Carlo error `se` of that, and its `probability` among
        these models if all were equally likely beforehand.

    Raises:
        DataError: If the fits did not score the same observations.
    """
    import pandas as pd

    if not isinstance(posteriors, Mapping) or not posteriors:
        raise ValueError(f'compare takes a dict of fits by name, {{"a": posterior, ...}}, not {posteriors!r:.60}.')
    for posterior in posteriors.values():
        check_posterior(posterior)
    (first, reference), *others = posteriors.items()
    for name, posterior in others:
        if (difference := _difference(reference, posterior)) is not None:
            raise DataError(
                f"The fits {first!r} and {name!r} are of different data: {difference}. Evidence compares models only "
                "on the same observations, on the same scale."
            )
    evidence = np.array([(fit.log_evidence, fit.log_evidence_se) for fit in posteriors.values()])
    table = pd.DataFrame(evidence, pd.Index(list(posteriors), tupleize_cols=False), ["log_evidence", "se"])
    table["probability"] = as_array(torch.from_numpy(evidence[:, 0]).softmax(0))
    return table.sort_values("log_evidence", ascending=False, kind="stable").rename_axis("name")


def _binomial_test(successes: int, count: int, probability: float) -> float:
    """Sum the probabilities of all outcomes that are no likelier than `successes`."""
    outcomes = torch.arange(count + 1, dtype=torch.float64, device="cpu")
    log_p = torch.distributions.Binomial(count, outcomes.new_tensor(probability)).log_prob(outcomes)
    return min(float(log_p[log_p <= log_p[successes] + 1e-7].exp().sum()), 1.0)


def _difference(first: Posterior, second: Posterior) -> str | None:
    """Say how the observations that two fits scored differ. Named columns and units may come in any order."""
    series = [fit._model.series(fit._data) for fit in (first, second)]
    rows = [_scored_rows(part, series[0].units) for part in series]
    ours, theirs = (part.raw_y[scored] for part, scored in zip(series, rows))
    names, other_names = map(quantities.observation_labels, (first, second))
    if set(names) == set(other_names):
        theirs = theirs[:, list(map(other_names.index, names))]
    if ours.shape != theirs.shape:
        why = " (condition_on_first leaves one out)" * any(part.timing.condition_on_first for part in series)
        return "they score {} x {} and {} x {} values, in rows by columns".format(*ours.shape, *theirs.shape) + why
    # The same data may have come once in float32.
    differs = ~np.isclose(ours, theirs, rtol=2**-23, atol=0.0, equal_nan=True).all(-1)
    return f"they differ at {series[0].place(rows[0][differs][0])}" if differs.any() else None


def _scored_rows(series: Series, order: Sequence[Any] | None) -> np.ndarray:
    """List the rows that were scored, unit by unit in that `order` if the series has just those units."""
    rows = np.flatnonzero(series.present)
    if order is None or series.units is None or set(order) != set(series.units):
        return rows
    by_unit = dict(zip(series.units, np.split(rows, np.searchsorted(rows, series.offsets[1:-1]))))
    return np.concatenate([rows[:0], *(by_unit[label] for label in order)])


def _summarise(draws: Mapping[str, Tensor], levels: Sequence[float]) -> dict[str, np.ndarray]:
    """`(T, columns)` for each `(S, T)`. Quantiles are values that were drawn, so those of counts are whole."""
    summaries = {}
    for name, values in draws.items():
        array = as_array(values)
        with np.errstate(invalid="ignore", over="ignore"):  # `forecast` has warned of draws that are not finite
            columns = array.mean(0), array.std(0), *np.quantile(array, levels, axis=0, method="inverted_cdf")
        summaries[name] = np.stack(columns, -1)
    return summaries


def _by_unit(tables: Mapping[Any, "DataFrame"]) -> "DataFrame":
    import pandas as pd

    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "unit", pd.Index(list(tables), tupleize_cols=False).repeat(list(map(len, tables.values()))))
    return table


def _long(times: Any, summaries: Mapping[str, np.ndarray], columns: Sequence[str] = _COLUMNS) -> "DataFrame":
    """Stack summaries by name. They cover the last of `times`, if not all."""
    import pandas as pd

    length = len(next(iter(summaries.values())))
    table = pd.DataFrame(np.concatenate(list(summaries.values())), columns=list(columns))
    table.insert(0, "name", [name for name in summaries for _ in range(length)])
    table.insert(0, "time", times[np.tile(np.arange(len(times) - length, len(times)), len(summaries))])
    return table
