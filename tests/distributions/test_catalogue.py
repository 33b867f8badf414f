"""Every distribution of torch and Pyro is either exact as a prior or refused, and vouched for only if it is exact."""

import math
import re

import pyro.distributions as pd
import pyro.distributions.transforms as pt
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import tensor as t
from torch.distributions import constraints

from tests.distributions.catalogue import (
    ABSTRACT,
    COUNTS,
    KNOWN,
    REFUSED,
    TESTED,
    copy_of,
    mixture,
    normals,
    own,
    transformed,
    tril,
)
from torch_smc2.distributions import (
    bijection,
    degenerate,
    draw,
    format_1_bijection,
    is_library_density,
    log_density,
    why_not_a_prior,
)
from torch_smc2.distributions.catalogue import TRANSFORMS
from torch_smc2.distributions.consistency import why_inconsistent
from torch_smc2.distributions.transforms import corrected

pytestmark = pytest.mark.filterwarnings("ignore:.* is deprecated")

SIZE = 10_000
# The file makes about 1,500 comparisons at this limit, so it raises a false alarm for one seed in 1,000.
Z_LIMIT = 5.0


@pytest.fixture(autouse=True)
def _in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def exported():
    members = {name: getattr(module, name) for module in (td, pd) for name in dir(module)}
    classes = {name: cls for name, cls in members.items() if isinstance(cls, type)}
    return sorted(name for name, cls in classes.items() if issubclass(cls, td.Distribution | pd.Distribution))


def assert_exact_prior(d, size=SIZE):
    """Integrate the density of the position on a grid, and compare its mass and some waves with those of the draws."""
    transform, values = bijection(d), draw(d, (size, *d.batch_shape))
    positions = transform.inv(values)
    torch.testing.assert_close(transform(positions), values)
    shape, flat = positions.shape[1:], positions.reshape(size, -1)
    low, centre, high = flat.quantile(t([0.25, 0.5, 0.75]), 0)
    reach, count = {1: (12, 2401 if isinstance(d, pd.Stable) else 24_001), 2: (6, 161), 3: (3, 33)}[len(centre)]
    axis = torch.linspace(-reach, reach, count)
    grid = torch.cartesian_prod(*[axis] * len(centre)).reshape(-1, len(centre))
    free = (centre + (high - low) * grid.sinh()).reshape(-1, *shape)
    value = transform(free)
    density = log_density(d, value) + transform.log_abs_det_jacobian(free, value)
    volume = ((high - low) * grid.cosh() * (axis[1] - axis[0])).prod(-1)
    mass = density.reshape(len(grid), -1).sum(-1).exp().nan_to_num(0, 0, 0) * volume  # the far tails overflow
    assert mass.sum().item() == pytest.approx(1, abs=2e-3)

    frequency, phase = 2 * torch.randn(len(centre), 12), 6 * torch.rand(12)
    waves = (((flat - centre) / (high - low)).asinh() @ frequency + phase).cos()
    error = waves.mean(0) - mass @ (grid @ frequency + phase).cos() / mass.sum()
    assert (error.abs() < Z_LIMIT * waves.std(0) / size**0.5).all()


def assert_exact_counts(d):
    values, counts = draw(d, (SIZE,)).unique(dim=0, return_counts=True)
    chances = log_density(d, values).exp()
    assert 1 - 20 / SIZE < chances.sum() < 1 + 1e-9
    tails = stats.binom.cdf(counts, SIZE, chances), stats.binom.sf(counts - 1, SIZE, chances)
    assert min(tail.min() for tail in tails) > stats.norm.sf(Z_LIMIT)


NAMES = sorted({*exported(), *KNOWN, *TESTED, *COUNTS, *REFUSED} - ABSTRACT)
COSTLY = {"AVFMultivariateNormal", "SineBivariateVonMises", "Stable", "StableWithLogProb"}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] if n in COSTLY else []) for n in NAMES])
def test_a_prior_is_exact_or_refused(name):
    build, cause = REFUSED.get(name) or ({**KNOWN, **TESTED, **COUNTS}[name], "discrete" if name in COUNTS else None)
    d = build()
    reason = why_not_a_prior(d)
    assert is_library_density(d) == (name in KNOWN or name in COUNTS)
    if cause is None:
        assert reason is None
        assert not degenerate(d).any()
        assert_exact_prior(d)
    else:
        assert re.match(f"it .*({cause})", reason or ""), reason
    if name in COUNTS:
        assert_exact_counts(d)


@pytest.mark.parametrize("d", [td.LKJCholesky(3, t(1.5).double()), td.VonMises(t(0.0).double(), 2.0)], ids=repr)
def test_the_check_fails_on_what_torch_itself_draws_and_declares(d):
    with pytest.raises(AssertionError):
        assert_exact_prior(copy_of(d))


def test_correlations_of_every_row_have_the_lkj_marginal():
    for correlations in draw(pd.LKJ(5, 1.5), (SIZE,))[:, [1, 2, 4, 4], [0, 1, 0, 3]].T:
        assert stats.kstest(correlations, stats.beta(3, 3, -1, 2).cdf).pvalue > stats.norm.sf(Z_LIMIT)


def test_a_correlation_matrix_that_is_singular_to_rounding_has_a_position():
    d = pd.LKJ(3, t(0.1, dtype=torch.float32))
    assert not bijection(d).inv(draw(d, (1000,))).isnan().any()


def test_a_failure_far_from_the_draws_does_not_refuse_a_prior():
    def log_prob(x):
        assert x.abs().max() < 100
        return td.Normal(0.0, 1.0).log_prob(x)

    assert why_not_a_prior(own(torch.randn, log_prob)) is None


def test_the_density_of_a_sparse_simplex_dies_away_where_its_values_underflow():
    d = pd.Dirichlet(torch.full((3,), 0.01, dtype=torch.float32))
    transform, free = bijection(d), t([[-200.0, 0], [-1000, 0]], dtype=torch.float32)
    density = log_density(d, transform(free)) + transform.log_abs_det_jacobian(free, transform(free))
    assert density[1] < density[0] - 8


def test_an_angle_is_in_one_piece_around_its_own_centre():
    loc = t([[3.1], [-50.0], [1000.0]], dtype=torch.float32)
    d = pd.VonMises(loc, 100.0)
    transform, values = bijection(d), draw(d, (3, 1000))
    positions = transform.inv(values)
    assert positions.abs().max() < 0.5
    assert transform(10 * torch.randn(3, 1000, dtype=torch.float32)).abs().max() <= math.pi + 1e-6
    assert (transform(positions) - values).div(2).sin().abs().max() < 1e-6
    torch.testing.assert_close(log_density(d, values + 2 * math.pi), log_density(d, values), atol=0.01, rtol=0)


def test_format_1_holds_an_angle_as_it_is():
    free = t([0.5, 4.0])
    assert format_1_bijection(pd.VonMises(t([1.0, 2]), 2.0).to_event(1))(free).tolist() == [0.5, 4.0]
    assert format_1_bijection(TESTED["TransformedDistribution:hours"]())(free).tolist() == pytest.approx(
        (12 + 12 / math.pi * free).tolist()
    )
    for d in (pd.Pareto(2.0, 1.5), pd.Uniform(-1.0, 3.0), pd.Dirichlet(torch.ones(3)), copy_of(td.Uniform(-1.0, 3.0))):
        assert torch.equal(format_1_bijection(d)(free), td.biject_to(d.support)(free))


# Sound, but hard on a numerical test: they round onto edges, have no moments, or have many modes or dimensions.
AWKWARD = {
    "vague gamma": lambda: pd.Gamma(1e-3, 1e-3),
    "less vague gamma": lambda: pd.Gamma(1e-2, 1e-2),
    "vague inverse gamma": lambda: pd.InverseGamma(1e-2, 1e-2),
    "lopsided beta": lambda: pd.Beta(1.0, 0.01),
    "horseshoe beta": lambda: pd.Beta(0.05, 0.05),
    "sparse simplex": lambda: pd.Dirichlet(torch.full((4,), 0.05)),
    "wide log-normal": lambda: pd.LogNormal(0.0, 40.0),
    "no mean": lambda: pd.StudentT(0.2),
    "coarse": lambda: pd.Normal(1e6, 0.2),
    "coarse interval": lambda: pd.Uniform(1e6, 1e6 + 1),
    "tiny": lambda: pd.Normal(0.0, 1e-12),
    "spike and slab": lambda: mixture(pd.Normal(0.0, t([10.0, 1e-3]))),
    "far modes": lambda: mixture(pd.Normal(t([-1e3, 1e3]), 1.0), (0.01, 0.99)),
    "ridge": lambda: pd.MultivariateNormal(torch.zeros(2), scale_tril=t([[1.0, 0], [1, 1e-3]])),
    "many dimensions": lambda: normals(60),
    "nearly singular": lambda: pd.Wishart(t(2.2), torch.eye(3)),
    "wide ordered": lambda: transformed(pd.Normal(torch.zeros(3), 20.0).to_event(1), pt.OrderedTransform()),
}


@pytest.mark.filterwarnings("ignore:Low df")
@pytest.mark.parametrize("repeats", [1, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", AWKWARD)
def test_the_numerical_test_passes_sound_priors_in_float32(name, repeats):
    torch.set_default_dtype(torch.float32)
    d = AWKWARD[name]()
    for twin in [d] if isinstance(d, pd.Wishart | pd.MixtureSameFamily) else [d, copy_of(d)]:
        assert [why_inconsistent(twin) for _ in range(repeats)] == [None] * repeats


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", [*KNOWN, *TESTED])
def test_sound_priors_closely(name, dtype):
    torch.set_default_dtype(dtype)
    d = {**KNOWN, **TESTED}[name]()
    assert [why_inconsistent(d) for _ in range(3)] == [None] * 3
    if dtype is torch.float64:
        assert_exact_prior(d, 200_000)


def _lower(matrix, offset=0):
    return matrix[tuple(torch.tril_indices(*matrix.shape, offset))]


def _jacobian_cases():
    """Each transform, a distribution in its domain, and the free coordinates of its argument and its result."""
    line, flat, base = pd.Normal(0.5, 1.0), torch.flatten, normals(4)
    # fmt: off
    return [
        *((cls(), line, flat, flat) for cls in (td.ExpTransform, td.SigmoidTransform, td.TanhTransform)),
        *((cls(), line, flat, flat) for cls in (td.SoftplusTransform, pt.softplus.SoftplusTransform)),
        (pt.LeakyReLUTransform(), line, flat, flat),
        (td.AffineTransform(1.0, t(-2.0), event_dim=1), base, flat, flat),
        (td.PowerTransform(t(-1.5)), pd.Gamma(2.0, 2.0), flat, flat),
        (td.ReshapeTransform((4,), (2, 2)), base, flat, flat),
        (td.StickBreakingTransform(), base, flat, lambda y: y[:-1]),
        (pt.CholeskyTransform(), pd.Wishart(t(5.0), torch.eye(3)), _lower, _lower),
        (pt.CorrMatrixCholeskyTransform(), pd.LKJ(3, 2.0), lambda x: _lower(x, -1), lambda y: _lower(y, -1)),
        (pt.DiscreteCosineTransform(smooth=1.0), base, flat, flat),
        (pt.HaarTransform(), base, flat, flat),
        (pt.LowerCholeskyAffine(t([1.0, 2]), tril()), normals(), flat, flat),
        (pt.OrderedTransform(), base, flat, flat),
        (pt.Permute(t([2, 0, 3, 1])), base, flat, flat),
        (pt.PositivePowerTransform(1.5), line, flat, flat),
    ]
    # fmt: on


def test_the_density_of_every_listed_transform_has_its_jacobian():
    cases = _jacobian_cases()
    assert {type(step) for step, *_ in cases} == TRANSFORMS
    for step, base, before, after in cases:
        d, onto = transformed(base, step), bijection(base)
        assert is_library_density(d), step
        for free in onto.inv(draw(base, (3,))):
            parts = (lambda u: before(onto(u)), lambda u: after(step(onto(u))))  # noqa: B023
            first, second = (torch.autograd.functional.jacobian(part, free).reshape(free.numel(), -1) for part in parts)
            exact = log_density(base, onto(free)) + first.slogdet().logabsdet - second.slogdet().logabsdet
            torch.testing.assert_close(log_density(d, step(onto(free)).clone()), exact)


def test_a_jacobian_is_corrected_inside_other_transforms():
    shared, x = td.AffineTransform(0.0, t(2.0), event_dim=1), torch.ones(1, 3)
    for step in (td.ComposeTransform([shared]), td.IndependentTransform(shared, 1), shared.inv):
        assert corrected(step).log_abs_det_jacobian(x, step(x)).abs().item() == pytest.approx(3 * math.log(2))


@pytest.mark.parametrize("method", ["sample", "rsample", "log_prob", "support"])
def test_a_subclass_that_changes_the_distribution_is_not_vouched_for(method):
    changed = type("Changed", (pd.Normal,), {method: constraints.real if method == "support" else lambda *_: None})
    d = changed(torch.zeros(2), 1.0)
    for whole in (d, d.to_event(1), mixture(d), transformed(d, td.ExpTransform())):
        assert not is_library_density(whole)
    assert not is_library_density(transformed(normals(), type("Changed", (td.ExpTransform,), {})()))


def test_zero_has_only_the_mass_of_the_gate_beside_a_continuous_base():
    d = pd.ZeroInflatedDistribution(pd.Exponential(2.0), gate=t(0.3))
    assert log_density(d, t([0.0, 1.0, -1.0])).exp().tolist() == pytest.approx([0.3, 1.4 * math.exp(-2), 0])
