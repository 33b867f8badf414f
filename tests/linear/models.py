"""Linear and partly linear models. Each gives its `data`, a `point`, and its matrices written out by hand."""

import itertools
import math

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from tests.linear.joint import Joint, tensor
from torch_smc2 import StateSpaceModel

NAN = math.nan


def numbers(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=torch.float64)


def pair(*entries):
    return torch.stack(torch.broadcast_tensors(*entries), -1)


class Linear(StateSpaceModel):
    """`row(t, **parameters)` gives the matrices of a row, as `Joint` takes them."""

    def joint(self, values=None):
        given = {name: tensor(value) for name, value in (values or self.point).items()}
        return Joint([self.row(t, **given) for t in range(len(self.data["y"]))], self.data["y"])


class Everything(Linear):
    """Parameters in every matrix, with covariates, uneven times, a lag, correlated noise and gaps."""

    point = {"rate": 0.4, "lean": 0.7, "sd": 0.8}
    data = {"y": numbers(7, 2), "covariates": numbers(7, 1), "times": np.array([0, 1, 1.5, 4, 5, 5.2, 7])}
    data["y"][2], data["y"][0, 1], data["y"][4, 0] = NAN, NAN, NAN

    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-1.0, 0.3))
        self.lean = PyroSample(dist.Normal(0.5, 0.3))
        self.sd = PyroSample(dist.LogNormal(0.0, 0.3))

    def initial(self, step):
        first = step.sample(dist.Normal(self.lean, self.sd))
        return {"a": first, "lag": 0.5, "b": dist.Normal(first * self.rate, 2.0)}

    def transition(self, x, step):
        mean = (-self.rate * step.dt).exp() * x["a"] - 0.3 * x["lag"] + self.lean * step.covariates[..., 0]
        a = step.sample(dist.Normal(mean, self.sd * step.dt.sqrt()))
        return {"a": a, "lag": x["a"], "b": dist.Normal(0.5 * x["b"] + self.lean * a, self.rate)}

    def observation(self, x, step):
        loc = pair(x["a"] + self.rate, self.lean * x["a"] + step.covariates[..., 0] * x["b"])
        root = torch.stack([pair(self.sd, 0 * self.sd), pair(self.lean, self.rate)], -2)
        return dist.MultivariateNormal(loc, scale_tril=root)

    def row(self, t, rate, lean, sd):
        z, dt = self.data["covariates"][t, 0], self.data["times"][t] - self.data["times"][t - 1]
        view = [[1, 0, 0], [lean, 0, z]], [rate, 0], [[sd, 0], [lean, rate]]
        if t == 0:
            return ([[0] * 3] * 3, [lean, 0.5, lean * rate], [[sd, 0], [0, 0], [sd * rate, 2]]), view
        keep, shock = (-rate * dt).exp(), sd * dt**0.5
        matrix = [[keep, -0.3, 0], [1, 0, 0], [lean * keep, -0.3 * lean, 0.5]]
        return (matrix, [lean * z, 0, lean * lean * z], [[shock, 0], [0, 0], [lean * shock, rate]]), view


class Integrated(Linear):
    """A flow in sub-steps from before the first row, whose total since the last row is seen without noise."""

    point = {"rate": 0.4, "sd": 0.8}
    data = {"y": numbers(5), "times": np.array([0, 1, 3.5, 4, 7])}

    def __init__(self):
        super().__init__(max_dt=1.0, accumulators=["total"], lead_time=2.0)
        self.rate = PyroSample(dist.LogNormal(-1.0, 0.3))
        self.sd = PyroSample(dist.LogNormal(0.0, 0.3))

    def initial(self, step):
        return {"flow": dist.Normal(1.0, 2.0), "total": 0.0}

    def transition(self, x, step):
        flow = step.sample(dist.Normal(x["flow"] * (1 - self.rate * step.dt), self.sd * step.dt.sqrt()))
        return {"flow": flow, "total": x["total"] + flow * step.dt}

    def observation(self, x, step):
        return dist.Normal(x["total"], 0.0)

    def row(self, t, rate, sd):
        gap = self.data["times"][t] - self.data["times"][t - 1] if t else 2.0
        dt = gap / math.ceil(gap)
        keep, shock = 1 - rate * dt, sd * dt**0.5
        moves = [
            ([[keep, 0], [keep * dt, index > 0]], [0, 0], [[shock], [shock * dt]]) for index in range(math.ceil(gap))
        ]
        return *[([[0, 0], [0, 0]], [1, 0], [[2], [0]])] * (t == 0), *moves, ([[0, 1]], [0], [[0]])


class Factors(Linear):
    """Dense matrices of any size, whose loops are not unrolled."""

    point = {"keep": 0.8, "sd": 0.6}

    def __init__(self, states=12, columns=3):
        super().__init__()
        self.keep = PyroSample(dist.Uniform(0.0, 1.0))
        self.sd = PyroSample(dist.LogNormal(0.0, 0.3))
        self.register_buffer("matrix", numbers(states, states).float() / states**0.5)
        self.register_buffer("loadings", numbers(columns, states).float())
        self.data = {"y": numbers(4, columns)}
        self.data["y"][1, 1] = NAN

    def initial(self, step):
        return dist.Normal(0.0, 1.0).expand([len(self.matrix)]).to_event(1)

    def transition(self, x, step):
        return dist.Normal(self.keep[..., None] * x @ self.matrix.mT, self.sd[..., None]).to_event(1)

    def observation(self, x, step):
        return dist.Normal(self.sd[..., None] * x @ self.loadings.mT, self.keep[..., None]).to_event(1)

    def row(self, t, keep, sd):
        states, columns = (torch.eye(len(matrix)).double() for matrix in (self.matrix, self.loadings))
        move = (keep * self.matrix.double(), 0, sd * states) if t else (0 * states, 0, states)
        return move, (sd * self.loadings.double(), 0, keep * columns)


class Dense(Factors):
    """So many states that the arrays lie in scratch."""

    def __init__(self):
        super().__init__(45, 2)


class Mixture:
    """The posterior of a partly linear model, by summing over `paths` of its rest with their prior `log_weights`.

    The rest is the last column of the state.
    """

    def __init__(self, model):
        given, y = {name: tensor(value) for name, value in model.point.items()}, model.data["y"]
        self.paths, self.log_weights = model.rest(len(y), **given)
        self.joint = Joint([model.row(t, self.paths, **given) for t in range(len(y))], y)
        self.log_likelihood = (self.log_weights + self.joint.log_likelihood()).logsumexp(0)

    def filtered(self):
        """The running log-likelihood `(T,)`, and the means and the second moments, `(T, size)`."""
        increments, means, variances = self.joint.filtered()
        log_weights = self.log_weights[:, None] + increments.cumsum(1)
        weights, rest = log_weights.softmax(0)[..., None], self.paths[..., None]
        moments = torch.cat([means, rest], -1), torch.cat([variances + means**2, rest**2], -1)
        return log_weights.logsumexp(0), *((weights * moment).sum(0) for moment in moments)

    def draw(self, count, seed):
        """Posterior paths, `(count, T, size)`."""
        generator, (mean, covariance) = torch.Generator().manual_seed(seed), self.joint.given()
        chosen = (
            (self.log_weights + self.joint.log_likelihood()).softmax(0).multinomial(count, True, generator=generator)
        )
        variances, axes = torch.linalg.eigh(covariance[chosen])
        noise = variances.clamp(min=0).sqrt() * torch.randn(variances.shape, generator=generator)
        linear = (mean[chosen] + (axes @ noise[..., None])[..., 0]).unflatten(-1, (self.paths.shape[1], -1))
        return torch.cat([linear, self.paths[chosen, :, None]], -1)


class Switching(StateSpaceModel):
    """A regime, now and before, sets the dynamics and the noise of a trend."""

    point = {"stay": 0.8, "sd": 0.5}
    data = {"y": torch.tensor([0.3, 2.5, NAN, -1.0, -1.2, 3.0]).double()}

    def __init__(self):
        super().__init__()
        self.stay = PyroSample(dist.Beta(8.0, 2.0))
        self.sd = PyroSample(dist.LogNormal(-0.7, 0.3))
        self.register_buffer("keep", torch.tensor([1.0, -0.5]))

    def initial(self, step):
        return {
            "level": dist.Normal(0.0, 2.0),
            "slope": dist.Normal(0.0, 0.5),
            "regime": dist.Categorical(torch.ones(2)),
        }

    def transition(self, x, step):
        high = torch.where(x["regime"] == 1, self.stay, 1 - self.stay)
        regime = step.sample(dist.Categorical(pair(1 - high, high)))
        level = dist.Normal(self.keep[regime] * x["level"] + x["slope"] + x["regime"], self.sd * (1 + 2 * regime))
        return {"level": level, "slope": 0.9 * x["slope"], "regime": regime}

    def observation(self, x, step):
        return dist.Normal(x["level"], 0.3 + x["regime"])

    def rest(self, length, stay, sd):
        paths = torch.tensor(list(itertools.product([0, 1], repeat=length))).double()
        return paths, torch.where(paths.diff() == 0, stay, 1 - stay).log().sum(1) - math.log(2)

    def row(self, t, paths, stay, sd):
        now, view = paths[:, t], ([[1, 0]], [0], [[0.3 + paths[:, t]]])
        if t == 0:
            return ([[0, 0], [0, 0]], [0, 0], [[2, 0], [0, 0.5]]), view
        return ([[1 - 1.5 * now, 1], [0, 0.9]], [paths[:, t - 1], 0], [[sd * (1 + 2 * now)], [0]]), view


class Volatile(StateSpaceModel):
    """A level whose steps and noise share a stochastic volatility, in one tensor."""

    point = {"sd": 0.6}
    data = {"y": torch.tensor([0.3, 2.5, -1.0, -1.2]).double()}

    def __init__(self):
        super().__init__()
        self.sd = PyroSample(dist.HalfNormal(0.5))

    def initial(self, step):
        return dist.Normal(0.0, torch.tensor([2.0, 0.5])).to_event(1)

    def transition(self, x, step):
        h = step.sample(dist.Normal(0.5 * x[..., 1], self.sd))
        return pair(step.sample(dist.Normal(x[..., 0], (h / 2).exp())), h)

    def observation(self, x, step):
        return dist.Normal(x[..., 0], 0.5 * (x[..., 1] / 2).exp())

    def rest(self, length, sd):
        """By Gauss-Hermite quadrature over the noise."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(9))
        noise, path = torch.cartesian_prod(*[nodes] * length), []
        for t in range(length):
            path.append(0.5 * path[-1] + sd * noise[:, t] if t else 0.5 * noise[:, 0])
        return torch.stack(path, 1), torch.cartesian_prod(*[(weights / weights.sum()).log()] * length).sum(1)

    def row(self, t, paths, sd):
        scale = (paths[:, t] / 2).exp()
        return ([[1]], [0], [[scale if t else 2.0]]), ([[1]], [0], [[0.5 * scale]])


class Ticking(Switching):
    """A regime that changes in sub-steps sets the noise with which a level is seen."""

    data = {"y": Switching.data["y"], "times": np.array([0, 2, 3, 4, 7, 8])}

    def __init__(self):
        StateSpaceModel.__init__(self, max_dt=1.0)
        self.stay = PyroSample(dist.Beta(8.0, 2.0))
        self.sd = PyroSample(dist.LogNormal(-0.7, 0.3))

    def initial(self, step):
        return {"level": dist.Normal(0.0, 2.0), "regime": dist.Bernoulli(0.5)}

    def transition(self, x, step):
        high = torch.where(x["regime"] == 1, self.stay, 1 - self.stay)
        return {"level": dist.Normal(0.9 * x["level"], self.sd), "regime": dist.Bernoulli(high)}

    def rest(self, length, stay, sd):
        same = (1 + (2 * stay - 1) ** torch.from_numpy(np.diff(self.data["times"]))) / 2
        return super().rest(length, same, sd)

    def row(self, t, paths, stay, sd):
        moves = [([[0.9]], [0], [[sd]])] * (self.data["times"][t] - self.data["times"][t - 1])
        return *(moves if t else [([[0]], [0], [[2]])]), ([[1]], [0], [[0.3 + paths[:, t]]])


def engine_and_values(make_engine, model, count=1, dtype=torch.float64):
    engine = make_engine(model, dtype=dtype, **model.data)
    point = {name: torch.tensor(value, dtype=dtype).expand(count) for name, value in model.point.items()}
    return engine, engine.model.parameters.read_all(point)
