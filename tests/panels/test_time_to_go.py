"""The time that a panel's fit is said to need."""

from types import SimpleNamespace

import pytest

from torch_smc2.panels.progress import PanelTimeToGo

ROWS = 6400


@pytest.mark.parametrize("power", [1, 2], ids=["filters of one size", "filters that grow"])
def test_the_prediction_follows_the_growth_of_the_filters(power):
    """Stages are due each time the rows double, and the first five show how long the rest will take."""
    time_to_go, history, elapsed = PanelTimeToGo(SimpleNamespace(series=range(ROWS)), False, False), [], 0.0
    stages = [(rows, rows ** (power - 1), 1e-7 * rows**power) for rows in (50 * 2**stage for stage in range(8))]
    for rows, size, seconds in stages[:5]:
        history.append(SimpleNamespace(num_observations=rows, num_state_particles=(size,), best=0))
        time_to_go.note(
            SimpleNamespace(history=history, num_observations=rows, temperature=1.0), elapsed := elapsed + seconds
        )
    assert time_to_go.left(elapsed) == pytest.approx(sum(seconds for *_, seconds in stages[5:]))
