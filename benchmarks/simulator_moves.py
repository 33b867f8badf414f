"""What three ways of saving filters would gain in PMMH on a measles model, which has no transition density.

They are to stop a filter early, to delay acceptance, and to share noise. None is in the library. A scheme is scored
on recorded filters at the posterior, by its expected squared jump over the rows that it filters.
"""

import math

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from benchmarks.reporting import print_table
from torch_smc2 import SMC2, StateSpaceModel, particle_filter

WEEKS, POPULATION, PARTICLES, PROPOSALS, REPEATS = 104, 1e6, 200, 5, 4
POINT = {"r0": 20.0, "amplitude": 0.25, "noise": 0.1, "reporting": 0.5, "dispersion": 50.0}


class Measles(StateSpaceModel):
    """SEIR with births, seasonal forcing and noisy contacts, in daily steps and weekly reports."""

    def __init__(self):
        super().__init__(max_dt=1.0, accumulators=["cases"], lead_time=7.0)
        for name, value in POINT.items():
            setattr(self, name, PyroSample(dist.LogNormal(math.log(value), 0.3)))

    def initial(self, step):
        return {"s": 0.05 * POPULATION, "e": 300.0, "i": 200.0, "cases": 0.0}

    def transition(self, x, step):
        def leaving(count, rate):
            return step.sample(dist.Binomial(count, -torch.expm1(-rate * step.dt)))

        shape = step.dt / self.noise**2
        contacts = self.r0 / 5 * (self.amplitude * torch.cos(2 * math.pi * step.time / 365)).exp()
        infected = leaving(x["s"], contacts * step.sample(dist.Gamma(shape, shape)) * (x["i"] + 1) / POPULATION)
        onsets, recovered = leaving(x["e"], 1 / 8), leaving(x["i"], 1 / 5)
        return {
            "s": x["s"] + step.sample(dist.Poisson(55 * step.dt)) - infected,
            "e": x["e"] + infected - onsets,
            "i": x["i"] + onsets - recovered,
            "cases": x["cases"] + recovered,
        }

    def observation(self, x, step):
        return dist.GammaPoisson(self.dispersion, self.dispersion / (self.reporting * x["cases"] + 1))


def stagewise(partial, total, slack):
    """Accept in stages, at each quarter of the series, on the part of the running log-ratio beyond `slack`."""
    marks = partial[:, [WEEKS * quarter // 4 for quarter in (1, 2, 3)]]
    marks = torch.cat([0 * total[:, None], marks.sign() * (marks.abs() - slack).clamp(min=0), total[:, None]], 1)
    passed = marks.diff(dim=1).nan_to_num(-math.inf).clamp(max=0).cumsum(1).exp()
    return passed[:, -1], (1 + passed[:, :-1].sum(1)) / 4


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model, times = Measles(), 7.0 * torch.arange(WEEKS)
    y = model.simulate(WEEKS, POINT, times=times, seed=0)["y"][0]
    posterior = SMC2(model, num_parameter_particles=PARTICLES, seed=0, progress=False).run(y, times=times)
    size, position = (
        posterior.history[-1].num_state_particles[0],
        torch.stack([posterior.particles[n] for n in POINT], 1).log(),
    )

    def increments(position, seed):
        values = dict(zip(POINT, position.exp().T))
        return particle_filter(model, y, values, size, times=times, per_step=True, seed=seed).log_predictive

    def log_prior(position):
        return dist.Normal(torch.tensor([*POINT.values()]).log(), 0.3).log_prob(position).sum(1)

    # A chain holds an estimate in proportion to its size.
    tries = torch.stack([increments(position, seed) for seed in range(REPEATS)], 1)
    held = tries[torch.arange(PARTICLES), torch.multinomial(tries.sum(-1).softmax(1), 1)[:, 0]].repeat(PROPOSALS, 1)
    old, root = position.repeat(PROPOSALS, 1), torch.linalg.cholesky(position.T.cov())
    fitted = dist.MultivariateStudentT(15.0, position.mean(0), root)
    steps = torch.randn_like(old) @ root.T / math.sqrt(len(POINT))
    proposals = {"independent": fitted.sample([len(old)]), "random walk": old + 2.56 * steps}

    columns = {}
    for name, new in proposals.items():
        terms, surrogate = increments(new, REPEATS), fitted.log_prob(new) - fitted.log_prob(old)
        rest = log_prior(new) - log_prior(old) - (surrogate if name == "independent" else 0)
        partial = (terms - held).cumsum(1) + rest[:, None] * torch.arange(1, WEEKS + 1) / WEEKS
        total, jump = partial[:, -1], torch.linalg.solve(root, (new - old).T).square().mean(0)
        chance = total.clamp(max=0).exp()
        # The largest term seen at each row stands in for a bound, which could only be looser.
        best_case = total[:, None] + (terms.amax(0) - terms).flip(1).cumsum(1).flip(1)
        schemes = {
            "plain": (chance, torch.ones_like(chance)),
            "stop once it cannot be accepted": (chance, best_case.clamp(max=0).exp().mean(1)),
            **{f"accept in stages, slack {slack}": stagewise(partial, total, slack) for slack in (0, 1, 3)},
        }
        if name == "random walk":
            screened = surrogate.clamp(max=0).exp()
            schemes["screen by the fitted Student-t"] = screened * (total - surrogate).clamp(max=0).exp(), screened
        columns[name] = {
            label: float((a * jump).mean() / cost.nan_to_num().mean()) for label, (a, cost) in schemes.items()
        }

    unit = columns["independent"]["plain"]
    rows = [[label, *(scores.get(label, math.nan) / unit for scores in columns.values())] for label in schemes]
    print_table([f"jump for cost, {size} state particles", *columns], rows)

    rows = []
    for length in (0.0, 0.01, 0.5):
        near = position + length * steps[:PARTICLES]
        same, other = (increments(near, seed).sum(1) - tries[:, 0].sum(1) for seed in (0, REPEATS))
        rows.append([length, float(same.var() / other.var())])
    print_table(["step in posterior sds", "variance of the log-ratio with shared noise, over that without"], rows)


if __name__ == "__main__":
    main()
