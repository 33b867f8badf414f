"""The sampler that users call. It holds the latest state, and everything else is a function of that."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_smc2.checkpoint import files
from torch_smc2.data import Data, Panel, read_observed
from torch_smc2.engines.choice import ENGINES
from torch_smc2.errors import CheckpointError, CollapseError, DataError, SMC2Error
from torch_smc2.kernels import Kernel
from torch_smc2.model.base import StateSpaceModel, check_model
from torch_smc2.model.environment import isolated
from torch_smc2.model.placement import DeviceLike, check_device, check_dtype, implied_device
from torch_smc2.model.series import parts_of
from torch_smc2.panels.checkpoints import is_panel_checkpoint
from torch_smc2.panels.procedure import PanelProcedure
from torch_smc2.randomness import check_seed
from torch_smc2.results.posterior import Posterior
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.adaptation import Adaptation
from torch_smc2.sampler.context import RunContext, check_settings
from torch_smc2.sampler.initialisation import SamplerConfig, Snapshot, values_of
from torch_smc2.sampler.procedure import Procedure, SeriesProcedure
from torch_smc2.sampler.ranks import GroupRanks, Ranks
from torch_smc2.sampler.state import State
from torch_smc2.settings import check_choice


class SMC2:
    """Fits a state space model by SMC², switching between PMMH and particle Gibbs.

    Args:
        model: The model. It is copied when a fit starts, and never changed.
        kernels: Any number of `PMMH`, `ParticleGibbs` and `Hamiltonian` kernels: the first is the paper's default
            kernel and the rest are its alternates. `None` is the library's choice, with the best filter for the model.
        num_parameter_particles: The size of the population. Errors fall with its square root.
        schedule: `"data"` takes in one observation after another; `"tempering"` raises the likelihood's power.
        adaptation: How a stage chooses between kernels, and how long it moves.
        engine: `"fused"` compiles the model, `"tensor"` runs it as torch operations, and `"auto"` compiles where it
            can and logs the reason where it cannot.
        device: `None` is an accelerator if the model or `y` is on one, else torch's default.
        dtype: `None` is float64 if the model or a tensor `y` has it, or if other data need it; else torch's default.
        seed: With an integer the same call gives the same bits. With `None` it is drawn from torch's generator.
        progress: Whether to show a progress bar.
        callback: Called with each finished `Stage`.
        checkpoint: A file that is written after every stage and at the end of each call, and resumed from.
        process_group: A `torch.distributed` group to share the particles over. Every rank must make the same calls.

    Raises:
        ModelError: If `model` is not a `StateSpaceModel`.
        ValueError: For a bad setting.

    Examples:
        >>> from torch_smc2.models import LocalLevel
        >>> smc = SMC2(LocalLevel(), num_parameter_particles=100, engine="tensor", seed=0, progress=False)
        >>> smc.run([0.3, 0.1, 0.8]).num_observations, smc.update([1.1]).num_observations
        (3, 4)

    References:
        Botha, Kohn, South and Drovandi, "Adaptively switching between a particle marginal Metropolis-Hastings and a
        particle Gibbs kernel in SMC²".
    """

    def __init__(
        self,
        model: StateSpaceModel,
        kernels: Sequence[Kernel] | None = None,
        *,
        num_parameter_particles: int = 1000,
        schedule: str = "data",
        adaptation: Adaptation | None = None,
        engine: str = "auto",
        device: DeviceLike = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        progress: bool = True,
        callback: Callable[[Stage], object] | None = None,
        checkpoint: str | os.PathLike | None = None,
        process_group: Any = None,
    ) -> None:
        check_model(model)
        check_choice("engine", engine, *ENGINES)
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of a Stage, not {callback!r}.")
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise ValueError(f"checkpoint must be a path, not {checkpoint!r}.")
        placement = check_device(device), check_dtype(dtype)
        home = placement[0] or implied_device(model)
        self._ranks = Ranks() if process_group is None else GroupRanks(process_group, home)
        settings = check_settings(kernels, num_parameter_particles, schedule, adaptation, self._ranks.size)
        self._config = SamplerConfig(model, settings, engine, *placement, check_seed(seed), self._ranks)
        self._callback = callback
        self._shows_progress = bool(progress)
        self._checkpoint = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
        self._snapshot: Snapshot | None = None
        self._posterior: tuple[State, Posterior] | None = None

    def run(self, y: Any, covariates: Any = None, *, times: Any = None) -> Posterior:
        """Fit from the prior. A checkpoint of the same fit, or a call that was cut short, is resumed.

        Args:
            y: The observations with time on axis 0: a tensor, array, list, or pandas or polars object. NaN is missing.
                A model with named observations takes a frame or a dict of columns. Many series go in as a `Panel`.
            covariates: One row for each observation.
            times: The time of each row, as numbers or dates. By default it is the index of `y`, else the row's number.

        Raises:
            ModelError: If the model fails its check, or a kernel cannot move it.
            DataError: If the data cannot be read, or the model cannot have them.
            CollapseError: If no particle can explain an observation.
            CheckpointError: If the checkpoint is damaged, belongs to another fit, or is in use by another job.
        """
        with self._ranks.together(), self._locked():
            with isolated():
                data = self._read("run", y, covariates, times)
                state, context, _ = self._resume_run(data) or _procedure(data).start(self._config, data)
            return self._advance(replace(state, call_start=0), context, is_run=True)

    def update(self, y: Any, covariates: Any = None, *, times: Any = None) -> Posterior:
        """Take in further observations, or the first, without starting again. The arguments are those of `run`.

        A `Panel` may have new rows for some of the units so far, and new units.
        """
        with self._ranks.together(), self._locked():
            with isolated():
                data = self._read("update", y, covariates, times)
                snapshot = self._snapshot or self._read_checkpoint(data)
                if snapshot is None:
                    state, context, _ = _procedure(data).start(self._config, data)
                else:
                    state, context, _ = _procedure(snapshot.context.data).extend(self._config, snapshot, data)
            return self._advance(state, context, is_run=False)

    @property
    def posterior(self) -> Posterior:
        """The posterior so far: also after loading, an interrupt or a `CollapseError`, or from the checkpoint."""
        with isolated():
            whole, context = self._whole()
            if self._posterior is None or self._posterior[0] is not whole:
                self._posterior = whole, _procedure(context.data).posterior(self._config, whole, context)
            return self._posterior[1]

    def get_samples(self, num_samples: int | None = None) -> dict[str, Tensor]:
        """Equally weighted draws of each parameter, as from `pyro.infer.MCMC`."""
        return self.posterior.get_samples(num_samples)

    def summary(self, prob: float = 0.9) -> None:
        """Print each parameter's mean, standard deviation, median and central interval of probability `prob`."""
        print(self.posterior._describe(prob))

    def diagnostics(self) -> dict[str, Any]:
        """Figures to judge the fit by. `min_ess` and `min_travel` are the worst over its stages."""
        posterior = self.posterior
        weights, particles = posterior._fit.weights, posterior.particles.values()
        values = torch.cat([weights[:, None][:, :0], *(part.reshape(len(weights), -1) for part in particles)], 1)
        return {
            "ess": float(weights.square().sum().reciprocal()),
            "num_distinct_particles": len(values[weights > 0].unique(dim=0)) if values.numel() else 1,
            "log_evidence": posterior.log_evidence,
            "log_evidence_se": posterior.log_evidence_se,
            "num_stages": len(posterior.history),
            "min_ess": min((stage.ess for stage in posterior.history), default=float("nan")),
            "min_travel": min((stage.travel for stage in posterior.history), default=float("nan")),
            "filter_cost": posterior.filter_cost,
            "engine": posterior.engine,
        }

    def state_dict(self) -> dict[str, Any]:
        """The fit so far, as tensors and plain values that `torch.load(weights_only=True)` reads."""
        with isolated():
            whole, context = self._whole()
            return dict(_procedure(context.data).save(whole, context))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict` of the same model and settings, on any device, engine or number of ranks."""
        with isolated():
            self._keep(self._load(state, None))

    def _locked(self) -> AbstractContextManager[None]:
        """Hold the checkpoint for the length of a call. Only rank 0 touches the file."""
        return files.locked(self._checkpoint) if self._checkpoint and self._ranks.rank == 0 else nullcontext()

    def _read(self, call: str, y: Any, covariates: Any, times: Any) -> Data | Panel:
        data = read_observed(y, covariates, times)
        self._config.agree(
            ("data", DataError, values_of(data)),
            (
                "calls, checkpoints or earlier fits",
                ValueError,
                [call, self._checkpoint is None, self._snapshot is None],
            ),
        )
        return data

    def _advance(self, state: State, context: RunContext, is_run: bool) -> Posterior:
        """Step to the end of the data. The user's callback runs in the user's own surroundings."""
        with isolated():
            self._config.check_ranks_agree(context, state)
        self._commit(Snapshot(state, context))
        steps = _procedure(context.data).advance(state, context, end_with_move=is_run)
        with self._reporting(state, context, is_run):
            while (following := self._step(steps, state, context)) is not None:
                stage_ended, state = len(following.history) > len(state.history), following
                if stage_ended:
                    self._write_checkpoint(Snapshot(state, context))
                    if self._callback:
                        self._callback(state.history[-1])
            with isolated():
                state = _procedure(context.data).with_evidence(state, context) if is_run else state
        return self._finish(replace(state, call_start=None), context)

    def _step(self, steps: Iterator[State], state: State, context: RunContext) -> State | None:
        try:
            with isolated():
                following = next(steps, None)
        except CollapseError:
            with isolated():
                state, context, _ = _procedure(context.data).after_collapse(state, context)
            self._finish(state, context)
            raise
        if following is not None:
            self._commit(Snapshot(following, context))
            context.progress.reached(following)
        return following

    def _finish(self, state: State, context: RunContext) -> Posterior:
        """The call counts as finished last of all, so that repeating it after any failure adds nothing twice."""
        with isolated():
            whole = _procedure(context.data).gathered(state, context)
            posterior = _procedure(context.data).posterior(self._config, whole, context)
        if state.num_observations:
            self._write_checkpoint(Snapshot(state, context, whole))
        self._commit(Snapshot(state, context, whole))
        self._posterior = whole, posterior
        return posterior

    @contextmanager
    def _reporting(self, state: State, context: RunContext, is_run: bool) -> Iterator[None]:
        if self._ranks.rank == 0:
            time_to_go = _procedure(context.data).time_to_go(context, is_run)
            context.progress.open(len(context.data), time_to_go, self._shows_progress)
            context.progress.reached(state)
        try:
            yield
        finally:
            context.progress.close()

    def _resume_run(self, data: Data | Panel) -> Snapshot | None:
        def resume(snapshot: Snapshot) -> Snapshot | None:
            return _procedure(snapshot.context.data).resume(self._config, snapshot, data)

        snapshot = self._snapshot
        if snapshot is not None and snapshot.state.call_start == 0:
            unchanged = self._config.changed_value(snapshot.context) is None
            if unchanged and (resumed := resume(snapshot)) is not None:
                return resumed
        if (snapshot := self._read_checkpoint(data)) is None:
            return None
        if (resumed := resume(snapshot)) is None:
            rows = sum(map(len, parts_of(snapshot.context.data)))
            raise CheckpointError(
                f"The checkpoint {self._checkpoint} holds a fit to other data, of {rows} observations. Use `update` to "
                "add to it, or another path to fit afresh."
            )
        return resumed

    def _load(self, saved: Any, new_data: Data | Panel | None) -> Snapshot:
        procedure = PanelProcedure() if is_panel_checkpoint(saved) else SeriesProcedure()
        return procedure.load(self._config, saved, None if new_data is None else parts_of(new_data)[0])

    def _whole(self) -> tuple[State, RunContext]:
        """After a call that finished or collapsed, and after loading, this needs no other rank."""
        snapshot = self._snapshot or self._read_checkpoint(None)
        if snapshot is None:
            raise SMC2Error("There is no fit yet. Call `run`, `update` or `load_state_dict` first.")
        whole = snapshot.whole or _procedure(snapshot.context.data).gathered(snapshot.state, snapshot.context)
        self._keep(snapshot._replace(whole=whole))
        return whole, snapshot.context

    def _commit(self, snapshot: Snapshot) -> None:
        self._ranks.in_step(lambda: self._keep(snapshot))

    def _keep(self, snapshot: Snapshot) -> None:
        if self._posterior is not None and self._posterior[0] is not snapshot.whole:
            self._posterior = None
        self._config = replace(self._config, device=snapshot.context.model.device, dtype=snapshot.context.model.dtype)
        self._snapshot = snapshot

    def _read_checkpoint(self, data: Data | Panel | None) -> Snapshot | None:
        if self._checkpoint is None:
            return None
        content = self._ranks.broadcast(files.read_bytes(self._checkpoint) if self._ranks.rank == 0 else None)
        if content is None:
            return None
        saved, seed = files.decode(content, self._checkpoint), self._config.seed
        try:
            snapshot = self._load(saved, data)
            if seed not in (None, snapshot.state.seed):
                raise CheckpointError(
                    f"The state was saved with seed={snapshot.state.seed}, but this sampler has {seed}."
                )
        except CheckpointError as error:
            raise CheckpointError(
                f"The checkpoint {self._checkpoint} was refused and left as it is. {error}"
            ) from error
        return snapshot

    def _write_checkpoint(self, snapshot: Snapshot) -> None:
        if self._checkpoint is not None:
            with isolated():
                procedure = _procedure(snapshot.context.data)
                whole = snapshot.whole or procedure.gathered(snapshot.state, snapshot.context, everywhere=False)
                if self._ranks.rank == 0:
                    files.write(procedure.save(whole, snapshot.context), self._checkpoint)


def _procedure(data: Data | Panel) -> Procedure:
    return PanelProcedure() if isinstance(data, Panel) else SeriesProcedure()
