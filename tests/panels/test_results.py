"""What the posterior of a panel gives: its units, tables, figures, files and ArviZ."""

import math
import pickle

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

from tests.exact import Z_LIMIT
from tests.panels.cases import KEEP, NOISE, Sites, draw_sites, sampler, solve
from torch_smc2 import CheckpointError, DataError, Panel, PanelPosterior, PerUnit, Posterior, plots, tables
from torch_smc2.models import LocalLevel

matplotlib.use("Agg")

Y, Z = draw_sites([9, 4, 12, 1, 9])
DATES = {label: pd.date_range(end="2024-06-01", periods=len(y), freq="MS") for label, y in Y.items()}
AHEAD = {label: torch.full((2,), float(place)) for place, label in enumerate(Y)}
COUNT = 2000


@pytest.fixture(scope="module")
def posterior():
    return sampler(num_parameter_particles=COUNT).run(Panel(Y, Z, DATES))


@pytest.fixture(scope="module")
def vectors():
    """A vector parameter for each unit, and labels that are tuples."""
    model = LocalLevel(level_sd=dist.LogNormal(0.0, 0.5), noise_sd=dist.LogNormal(0.0, 0.5))
    model.weight = PerUnit(dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    panel = Panel({("a", 1): [0.3, 0.1, 0.8], ("$b$^", 2): [1.0, 0.4]})
    return sampler(model, num_parameter_particles=100, engine="tensor").run(panel)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_unit_has_its_own_parameters_and_the_shared_ones(posterior):
    unit = posterior.unit("u2")
    assert type(unit) is Posterior
    assert torch.equal(unit.particles["level"], posterior.particles["level"][:, 2])
    assert torch.equal(unit.get_samples(7)["sd"], posterior.get_samples(7)["sd"])
    assert unit.num_observations == 12 == len(unit.filtered_mean) == unit.sample_observations().shape[1]
    with pytest.raises(DataError, match="no unit 'u9'. The units are 'u0', 'u1'"):
        posterior.unit("u9")


def test_a_units_past_is_given_the_other_units(posterior):
    """Cutting the unit short must give what it says was known at that row."""
    unit, limit = posterior.unit("u2"), Z_LIMIT / math.sqrt(COUNT / 4)
    whole, short = solve(Y, Z), solve({**Y, "u2": Y["u2"][:4]}, {**Z, "u2": Z["u2"][:4]})
    others = solve(*({label: part[label] for label in Y if label != "u2"} for part in (Y, Z)))
    assert abs(unit.filtered_mean[3] - short.mean["last_state"][2]) < limit * short.std["last_state"][2]
    assert abs(unit.filtered_std[3] / short.std["last_state"][2] - 1) < limit
    assert abs(unit.log_predictive[4:].sum() - whole.log_evidence + short.log_evidence) < limit
    assert abs(unit.log_evidence - whole.log_evidence + others.log_evidence) < Z_LIMIT * unit.log_evidence_se + 0.02


def test_forecasts_of_units_share_particles_but_not_noise(posterior):
    ahead, draws = posterior.forecast(2, covariates=AHEAD), posterior.get_samples()
    last = {label: path[:, -1] for label, path in posterior.sample_states().items()}
    noises = []
    for place, label in enumerate(Y):
        expected = draws["level"][:, place] + KEEP * last[label] + draws["effect"] * place
        noises.append((ahead[label]["y"][:, 0] - expected) / (draws["sd"] ** 2 + NOISE**2).sqrt())
    torch.testing.assert_close(torch.stack(noises).cov(), torch.eye(5), atol=Z_LIMIT * (2 / COUNT) ** 0.5, rtol=0)
    with pytest.raises(DataError, match="no covariates for unit 'u1'"):
        posterior.forecast(2, covariates={"u0": AHEAD["u0"]})
    with pytest.raises(DataError, match="In unit 'u4'"):
        posterior.forecast(2, covariates={**AHEAD, "u4": [1.0]})


def test_a_scenario_may_differ_by_unit(posterior):
    scenario = {"level": 100.0 * torch.arange(5), "effect": 0.0}
    table = tables.forecast(posterior, 2, units=["u3", "u1"], covariates=AHEAD, parameters=scenario).query(
        "name == 'y'"
    )
    assert table.unit.tolist() == ["u3", "u3", "u1", "u1"]
    assert table["mean"].tolist() == pytest.approx([300, 300, 100, 100], abs=1.5)
    assert table.time.tolist() == list(pd.to_datetime(["2024-07-01", "2024-08-01"])) * 2


def test_tables_name_the_units(posterior, vectors):
    assert tables.parameters(posterior).loc["level[u3]", "mean"] == posterior.mean["level"][3]
    assert tables.parameters(vectors).loc["weight[('a', 1),1]", "std"] == vectors.std["weight"][0, 1]
    for table in (tables.states, tables.predictions):
        whole = table(posterior, num_samples=50)
        assert whole.unit.value_counts(sort=False).tolist() == list(map(len, Y.values()))
        part = whole[whole.unit == "u1"].drop(columns="unit").reset_index(drop=True)
        assert part.equals(table(posterior.unit("u1"), num_samples=50))
    assert tables.calibration(whole)["count"][0] == sum(int(y.isfinite().sum()) for y in Y.values())
    assert tables.states(vectors, filtered=True).unit.tolist()[2:4] == [("a", 1), ("$b$^", 2)]
    with pytest.raises(ValueError, match="list of labels"):
        tables.states(posterior, units="u1")
    with pytest.raises(ValueError, match="one series"):
        tables.states(posterior.unit("u1"), units=["u1"])


def test_fits_are_compared_whatever_the_order_of_their_units(posterior):
    def fit(y):
        return sampler(num_parameter_particles=100).run(Panel(dict(reversed(y.items())), Z))

    assert len(tables.compare({"a": posterior, "b": fit(Y)})) == 2
    with pytest.raises(DataError, match="differ at .* 'u3'"):
        tables.compare({"a": posterior, "b": fit({**Y, "u3": Y["u3"] + 1})})


def test_printing_pools_the_units(posterior):
    (row,) = (line.split() for line in repr(posterior).splitlines() if line.startswith("level"))
    level = posterior.particles["level"]
    assert list(map(float, row[3:5])) == pytest.approx([float(level.mean()), float(level.std())], abs=0.01)
    assert "5 units, 35 observations" in posterior._repr_html_()


def test_figures_show_units_side_by_side(posterior, vectors):
    def titles(figure):
        return [title for axes in figure.axes if (title := axes.get_title("left"))]

    assert titles(plots.states(posterior)) == list(Y)
    assert titles(plots.forecast(posterior, 2, AHEAD, units=["u4", "u0"])) == ["u4", "u0"]
    assert len(plots.predictions(posterior, units=["u1"], num_samples=50).axes) == 2
    spread = plots.parameters(posterior, "level").axes[0]
    ranked = [f"u{place}" for place in posterior.quantile(0.5)["level"].argsort()]
    assert [label.get_text() for label in spread.get_xticklabels()] == ranked
    plots.diagnostics(posterior)
    figure = plots.parameters(vectors, "weight")
    figure.canvas.draw()
    assert [axes.get_ylabel() for axes in figure.axes] == ["weight[0]", "weight[1]"]


def test_a_saved_posterior_gives_the_same_draws(posterior, vectors, tmp_path):
    posterior.save(tmp_path / "panel.pt")
    again = Posterior.load(tmp_path / "panel.pt", Sites())
    assert isinstance(again, PanelPosterior)
    assert repr(again) == repr(posterior)
    assert tables.forecast(again, 2, covariates=AHEAD).equals(tables.forecast(posterior, 2, covariates=AHEAD))
    assert torch.equal(again.unit("u1").log_predictive, posterior.unit("u1").log_predictive)
    assert tables.states(pickle.loads(pickle.dumps(vectors))).equals(tables.states(vectors))

    with pytest.raises(CheckpointError, match="prior"):
        Posterior.load(tmp_path / "panel.pt", Sites(width=2.0))


def test_a_unit_is_saved_by_itself(posterior, tmp_path):
    (unit := posterior.unit("u1")).save(tmp_path / "unit.pt")
    again = Posterior.load(tmp_path / "unit.pt", Sites())
    assert tables.states(again).equals(tables.states(unit))
    assert tables.predictions(again, num_samples=50).equals(tables.predictions(unit, num_samples=50))


def test_arviz_has_a_coordinate_of_units(posterior, vectors):
    pytest.importorskip("arviz")
    data = posterior.to_arviz(states=True)
    assert data.posterior["level"].sel(unit="u2").values[0].tolist() == posterior.get_samples()["level"][:, 2].tolist()
    rows = data.posterior["x"].isel(row=data.posterior["row_unit"].values == "u1")
    assert rows.values[0].tolist() == posterior.unit("u1").sample_states().tolist()
    assert list(rows["time"].values) == list(DATES["u1"].values)
    assert data.posterior_predictive["y"].shape == (1, COUNT, 35)
    assert vectors.to_arviz().posterior["weight"].shape == (1, 100, 2, 2)


def test_the_expected_log_joint_has_the_gradient_of_the_evidence():
    class Shifted(Sites):
        def __init__(self):
            super().__init__()
            self.shift = torch.nn.Parameter(torch.zeros(()))

        def observation(self, x, step):
            return super().observation(x + self.shift, step)

    sampler(model := Shifted(), num_parameter_particles=COUNT, engine="tensor").run(
        Panel(Y, Z)
    ).expected_log_joint().backward()
    # The shift does what the centre does, whose prior is standard normal. Each row adds 1 / NOISE**2 of variance.
    assert abs(model.shift.grad - solve(Y, Z).mean["centre"]) < Z_LIMIT * math.sqrt(35 / NOISE**2 / (COUNT / 2))
