"""The library's kernels as one Markov chain, under `pyro.infer.MCMC`."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torch_smc2._compat import cuda_lost_in_fork
from torch_smc2.data import read_data
from torch_smc2.engines.choice import ENGINES, open_engine
from torch_smc2.engines.memory import check_memory, filter_bytes
from torch_smc2.errors import CollapseError, ModelError
from torch_smc2.kernels import Kernel
from torch_smc2.kernels.protocol import Move, Population, Target, Tuner
from torch_smc2.model.base import StateSpaceModel, check_model
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.environment import isolated
from torch_smc2.model.placement import DeviceLike, check_device, check_dtype, implied_device
from torch_smc2.randomness import Key
from torch_smc2.settings import check_choice
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.summary import PopulationSummary
from torch_smc2.weights import without_nan

_CANDIDATES = 128
_START_SIZES = (128, 2048)
_SHORTEST_WINDOW = 10
_PROBED_POSITIONS = 8
# Lower than in SMC², where resampling frees a particle that has stuck and a chain has no such help.
_LIKELIHOOD_VARIANCE = 1.0


class ParticleMCMC(MCMCKernel):
    """PMMH or particle Gibbs as a kernel for `pyro.infer.MCMC`, whose samples are the parameters alone.

    Proposals, step sizes and an `"auto"` number of state particles adapt during warm-up and then stay fixed. Each
    chain starts from the best of some draws from the prior, or from `initial_params`, which are on the natural
    scale. `pyro.set_rng_seed` makes a run repeat. Several chains on CUDA need `MCMC(..., mp_context="spawn")`.

    Args:
        model: The model.
        kernel: A `PMMH` or a `ParticleGibbs`.
        engine: As for `SMC2`, as are `device` and `dtype`.

    Raises:
        ModelError: If `model` is not a `StateSpaceModel`.
        ValueError: For a bad setting.

    Examples:
        >>> from pyro.infer import MCMC
        >>> from torch_smc2 import PMMH
        >>> from torch_smc2.models import LocalLevel
        >>> kernel = ParticleMCMC(LocalLevel(), PMMH(200), engine="tensor")
        >>> mcmc = MCMC(kernel, num_samples=10, warmup_steps=10, disable_progbar=True)
        >>> mcmc.run([0.3, 0.1, 0.8])  # or run(y, covariates)
        >>> mcmc.get_samples()["level_sd"].shape
        torch.Size([10])
    """

    def __init__(
        self,
        model: StateSpaceModel,
        kernel: Kernel,
        *,
        engine: str = "auto",
        device: DeviceLike = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_model(model)
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be one PMMH(...), ParticleGibbs(...) or Hamiltonian(), not {kernel!r}.")
        check_choice("engine", engine, *ENGINES)
        self.model, self.kernel = model, kernel
        self.transforms: dict[str, Any] = {}  # samples are on the natural scale already
        self._engine, self._device, self._dtype = engine, check_device(device), check_dtype(dtype)
        self._given: Mapping[str, Any] = {}
        self._chain: _Chain | None = None

    @property
    def initial_params(self) -> Mapping[str, Any]:
        """Where the next chain starts, or after `setup`, where this one stands."""
        return self._given if self._chain is None else self._chain.parameters

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Any]) -> None:
        self._given, self._chain = params, None

    def setup(self, warmup_steps: int, y: Any, covariates: Any = None, *, times: Any = None) -> None:
        """Check the model against the data, and start a new chain."""
        if cuda_lost_in_fork() and (self._device or implied_device(self.model)).type == "cuda":
            raise ValueError('A forked process cannot use CUDA. For several chains, pass MCMC mp_context="spawn".')
        key = Key.from_seed(None)
        with isolated():
            model, series = prepare_again(self.model, read_data(y, covariates, times), self._dtype, self._device)
            if not model.parameters.dimension:
                raise ModelError("The model has no parameters to infer. Use particle_filter or SMC2 for its states.")
            tuner = self.kernel._tuner(model, as_in_paper=False)
            size = tuner.initial().num_state_particles
            check_memory(filter_bytes(model, 1, size, len(series)), model.device, "num_state_particles")
            target = Target(
                open_engine(self._engine, model, series, [tuner.filter], densities=not tuner.marginal), len(series)
            )
            self._chain = _Chain(target, tuner, self._given, warmup_steps, key)

    def sample(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Move once. The chain holds its own parameters along with their path, so `params` is not read."""
        if self._chain is None:
            raise RuntimeError("Call setup before sample, or run this kernel with pyro.infer.MCMC.")
        with isolated():
            self._chain.step()
        return self._chain.parameters

    def logging(self) -> OrderedDict[str, str]:
        """What the progress bar shows."""
        if self._chain is None:
            return OrderedDict()
        size, acceptance = self._chain.move.num_state_particles, self._chain.acceptance
        return OrderedDict([("state particles", str(size)), ("acc. prob", f"{acceptance:.3f}")])

    def diagnostics(self) -> dict[str, Any]:
        """The mean chance of accepting since warm-up, the size of the filters, and the engine."""
        if self._chain is None:
            return {}
        return {
            "acceptance rate": self._chain.acceptance,
            "num_state_particles": self._chain.move.num_state_particles,
            "engine": self._chain.target.engine.name,
        }

    def cleanup(self) -> None:
        """Forget the chain, since Pyro uses one kernel for chains that it runs in turn."""
        self._given, self._chain = {}, None


class _Chain:
    """A population of one. The tuners see the later half of its past where SMC² shows them its other particles."""

    def __init__(self, target: Target, tuner: Tuner, given: Mapping[str, Any], warmup_steps: int, key: Key) -> None:
        start_key, self.key = key.split(2)
        self.target, self.tuner, self.tuning, self.model = target, tuner, tuner.initial(), target.engine.model
        self.warmup_steps, self.window_ends, self.steps = warmup_steps, _window_ends(warmup_steps), 0
        self.population, self.moments = _start(target, tuner, given, start_key)
        self.positions: list[Tensor] = []
        self.gradients: list[Tensor] = []
        self.statistics, self.num_moves = torch.zeros((), dtype=torch.float64, device="cpu"), 0
        self.acceptance = 0.0
        self.gradient = self._first_gradients(start_key.child(-1))
        self.move = self._tuned_move()
        self.parameters = self._report()

    def step(self) -> None:
        enter_key, move_key, tune_key = self.key.child(self.steps).split(3)
        if self.move.needs_entry(self.population):
            self.population = self.move.enter(self.population, self.target, enter_key)
        self.population, statistics = self.move.apply(self.population, self.target, move_key)
        self.steps, self.num_moves = self.steps + 1, self.num_moves + 1
        self.statistics = self.statistics + (_on_host(statistics[0]) - self.statistics) / self.num_moves
        self.acceptance = self.tuner.acceptance(self.statistics.tolist())
        self.parameters = self._report()
        if self.steps <= self.warmup_steps:
            self._learn(tune_key)

    def _learn(self, key: Key) -> None:
        self.positions.append(_on_host(self.population.position))
        if not self.tuner.marginal:
            self.gradients.append(self._gradient(self.population.position, self.population.path))
        if self.steps not in self.window_ends:
            return
        # The last window leaves the shape alone, so that the final step size suits the shape that it is used with.
        if self.steps < self.warmup_steps:
            later_half = slice(self.steps // 2, self.steps)
            visited, stays = torch.cat(self.positions[later_half]).unique_consecutive(dim=0, return_counts=True)
            self.moments = Moments.fit(visited, stays.double() / stays.sum(), self.moments.covariance / 4)
            self.gradient = torch.cat(self.gradients[later_half]) if self.gradients else self.gradient
        self.tuning = self.tuner.adapted(self.tuning, self.statistics.tolist())
        if self.tuner.automatic:
            self._resize(self.tuner.multinomial, key)
        self.move, self.num_moves = self._tuned_move(), 0

    def _resize(self, multinomial: bool, key: Key) -> None:
        size = self.tuning.num_state_particles
        recent = torch.cat(self.positions[-self.num_moves :])
        probed = recent[torch.linspace(0, len(recent) - 1, _PROBED_POSITIONS, device="cpu").long()]
        values, _ = self.target.engine.constrain(probed.to(self.population.position))
        filtered = self.target.filter(
            values.repeat_interleave(num_particles.REPEATS, 0), size, key, self.tuner.filter, multinomial=multinomial
        )
        # Far from the posterior every filter is noisy, so the size grows by steps.
        growth = min(num_particles.variance_of(_on_host(filtered.log_likelihood)) / _LIKELIHOOD_VARIANCE, 4.0)
        cap = num_particles.size_cap(self.model, self.target.length)
        resized = num_particles.follow(size, size * growth, self.tuner.least_size, cap)
        if resized != size:
            self.tuning = replace(self.tuning, num_state_particles=resized)
            self.population = self.population.for_another_kernel()

    def _tuned_move(self) -> Move:
        tuning = self.tuning
        if self.steps < self.warmup_steps:
            # Independent draws alone would never find what lies outside the first guess of the shape.
            tuning = replace(tuning, independent_share=min(tuning.independent_share, 0.5))
        summary = PopulationSummary(
            self.moments, _on_host(self.population.position), slice(0, 1), 1.0, lambda: self.gradient
        )
        return self.tuner.move(tuning, summary)

    def _first_gradients(self, key: Key) -> Tensor:
        """With no past to learn the curvature from, draw several paths at the start."""
        position = self.population.position.repeat(_SHORTEST_WINDOW, 1)
        if self.tuner.marginal:
            return _on_host(position[:0])
        assert self.population.path is not None
        reference = self.population.path.repeat_interleave(len(position), 0)
        values, size = self.target.engine.constrain(position)[0], self.tuning.num_state_particles
        path = self.target.filter(values, size, key, reference=reference, path="backward").path
        assert path is not None
        return self._gradient(position, path)

    def _gradient(self, position: Tensor, path: Tensor | None) -> Tensor:
        assert path is not None
        return _on_host(self.target.engine.density(position, path, 1.0).gradient)

    def _report(self) -> dict[str, Tensor]:
        values, _ = self.target.engine.constrain(self.population.position)
        return {name: value[0] for name, value in self.model.parameters.report(values).items()}


def _start(target: Target, tuner: Tuner, given: Mapping[str, Any], key: Key) -> tuple[Population, Moments]:
    """The most probable of some draws from the prior, and a first guess of the posterior's shape."""
    parameters = target.engine.model.parameters
    prior_key, draw_key, filter_key = key.split(3)
    fixed, _ = parameters.read_values(given, 1)
    fixed = {name: value.expand(_CANDIDATES, *value.shape[1:]) for name, value in fixed.items()}
    position = parameters.unconstrain(parameters.sample(_CANDIDATES, draw_key, fixed))
    values, log_prior = target.engine.constrain(position)
    for size in _START_SIZES:
        filtered = target.filter(values, size, filter_key.child(size), tuner.filter, path="traced")
        score, best = without_nan(log_prior + filtered.log_likelihood).max(0, keepdim=True)
        if score.isfinite():
            break
    else:
        raise CollapseError(
            "The chain cannot start: "
            + ("initial_params lie outside the prior, or cannot" if fixed else "no draw from the prior can")
            + " explain the data. Pass MCMC initial_params that do, on the natural scale, or fit with SMC2."
        )
    assert filtered.path is not None
    # Quartiles, since a prior may have no variance. Data narrow it, so the guess errs on that side.
    prior = _on_host(parameters.unconstrain(parameters.sample(_CANDIDATES, prior_key)))
    spread = (prior.nanquantile(0.75, 0) - prior.nanquantile(0.25, 0)).clamp(min=1e-12) / 5
    moments = Moments.from_moments(_on_host(position[best])[0], spread.square().diag())
    return Population(position[best], filtered.path[best]), moments


def _window_ends(warmup_steps: int) -> set[int]:
    """The steps after which the chain is tuned. Windows lengthen, so the last settings rest on the most moves."""
    ends = set()
    while warmup_steps >= _SHORTEST_WINDOW:
        ends.add(warmup_steps)
        warmup_steps -= max(_SHORTEST_WINDOW, warmup_steps // 5)
    return ends


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64)
