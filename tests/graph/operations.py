"""A use of each ATen rule, as a function of two `(2, 3)` tensors."""

import math

import torch
import torch.nn.functional as F

TABLE = torch.linspace(-1, 1, 14, dtype=torch.float64).reshape(7, 2) ** 3
EDGES = torch.linspace(-3, 3, 50, dtype=torch.float64)
ORDER = torch.tensor([2, 0, 2])


def whole(x):
    return (3 * x).nan_to_num(0, 0, 0).clamp(-50, 50).long()


def index(x, size):
    return whole(x).abs() % size


def nonzero(x):
    return 2 * whole(x) + 1


def square(a, b):
    return torch.cat([a, b[:1]])


def definite(a, b):
    return square(a, b) @ square(a, b).T + torch.eye(3)


def lower(a, b):
    return torch.linalg.cholesky(definite(a, b))


def lyapunov(drift, noise):
    eye = torch.eye(len(drift), dtype=drift.dtype)
    return torch.linalg.solve(torch.kron(eye, drift) + torch.kron(drift, eye), -noise.reshape(-1))


def lu_solutions(a, b):
    factors, right = torch.linalg.lu_factor(square(a, b)), square(b, a)
    ways = [{"left": left, "adjoint": adjoint} for left in (True, False) for adjoint in (True, False)]
    return [*factors, b.T.lu_solve(*factors), *(torch.linalg.lu_solve(*factors, right, **way) for way in ways)]


def assigned(a, b):
    out = torch.zeros(2, 3, dtype=a.dtype)
    row = out[1]
    out[0] = 0.7
    out[:, 1:] += a[:, :2]
    out[:, 1].mul_(b[:, 0])
    return out, row


def put(target, where, values):
    target = target.clone()
    target[where] = values
    return target


_UNARY = """abs neg sqrt rsqrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh
asinh acosh atanh sigmoid erf erfc erfinv lgamma digamma floor ceil trunc round frac sign sgn isnan isinf isposinf
isneginf isfinite signbit logical_not logit sinc relu nan_to_num clone square"""
_BINARY = """add sub rsub mul div atan2 hypot maximum minimum fmax fmin max min lt le gt ge eq ne logical_and logical_or
logical_xor logaddexp xlogy copysign pow"""
_ACTIVATIONS = "leaky_relu relu6 hardsigmoid softplus elu selu celu logsigmoid softsign tanhshrink"


def _unary(function):
    return lambda a, b: function(a)


# These agree with torch at zeros, infinities and NaN too.
# fmt: off
EXACT_AT_EXTREMES = {
    **{name: _unary(getattr(torch, name)) for name in _UNARY.split()},
    **{name: getattr(torch, name) for name in _BINARY.split()},
    **{name: _unary(getattr(F, name)) for name in _ACTIVATIONS.split()},
    **{name: _unary(getattr(torch.special, name)) for name in ("entr", "log_ndtr", "ndtr", "ndtri")},
    "xlog1py": torch.special.xlog1py,
    "powers": lambda a, b: [a**2, a**3, a**-1, a**-2, a**0, a**1, a**6, a**0.3, 2**a],
    "clamp": lambda a, b: [a.clamp(-1, 0.3), a.clamp(min=b), a.clamp(max=0), a.clamp_min(0), a.clamp_max(b)],
    "where": lambda a, b: [torch.where(a > b, a, 0.3), a.masked_fill(b > 0, -math.inf), put(a, b > 0, 0.1)],
    "nan_to_num_options": lambda a, b: [a.nan_to_num(1, 2, 3), a.nan_to_num(math.nan, math.inf)],
    "logic": lambda a, b: [(a > 0) & (b > 0), (a > 0) | (b > 0), (a > 0) ^ (b > 0), ~(a > 0), (a > 0) + (b > 0)],
    "casts": lambda a, b: [a.bool(), (a > 0).double(), (a > 0).byte().argmax(-1), torch.where(a > 0, b > 0, b < 1)],
    "extremes": lambda a, b: [
        a.amax(-1), a.amin((0, 1)), a.max(), a.min(), a.argmax(-1), a.argmin(), *a.max(0), *a.min(1),
    ],
    "any_and_all": lambda a, b: [(a > 0).all(-1), (a > 0).any(), a.any(0), a.count_nonzero(1)],
    "logsumexp": lambda a, b: [a.logsumexp(-1), a.logsumexp(0, keepdim=True), a[:1].logsumexp(0)],
    "softmax": lambda a, b: [a.softmax(-1), a.log_softmax(0)],
    "sort": lambda a, b: [*a.sort(stable=True), *a.sort(dim=1, descending=True, stable=True), a.topk(2).values],
    "median": lambda a, b: [a.median(1).values, a.median(0).values],
    "scans": lambda a, b: [a.cumsum(-1), a.cumprod(0), a.nansum(0), a.cummax(1).values, a.cummin(0).values],
    "search": lambda a, b: [torch.searchsorted(EDGES, a), torch.bucketize(a, EDGES[::7].clone(), right=True)],
    "log_of_exp": lambda a, b: [a.log().exp(), (b * a.clamp(-5, 5).exp()).log()],
    "zero_times": lambda a, b: [0 * a, a - a, 2 * a - a],
    "assignment": assigned,
    "fill": lambda a, b: [
        a.clone().fill_(0.3), a.clone().zero_(), torch.empty_like(a).copy_(b[0]), a.new_ones(2) * a[0, 0],
    ],
    "join": lambda a, b: [torch.cat([a, b], 1), torch.stack([a, b.exp()], -1), a.T.reshape(-1), *a.unbind(-1)],
    "move": lambda a, b: [a.flip(-1), a.roll(1, 1), a.repeat(2, 1), a.tril(), a.triu(1), a.diag_embed(), a[0].diag()],
    "blocks": lambda a, b: [
        torch.block_diag(a, b), F.pad(a, (1, 2), value=0.3), F.pad(a, (-1, 1)), square(a, b).diag(),
    ],
    "scatter_views": lambda a, b: [
        a.slice_scatter(b[:, :1], 1, 1, 2), a.select_scatter(b[0], 0, 1), a.diagonal_scatter(b[0, :2]),
    ],
    "fixed_index": lambda a, b: [
        a[:, ORDER], a[[1, 0], [-1, 1]], a.index_select(1, ORDER), put(a, (..., [2, 0]), b[:, :2]),
    ],
    "fixed_mask": lambda a, b: [a[:, ORDER > 0], put(a, (..., ORDER > 0), b[:, :2]), a[torch.ones(2, 3).triu() > 0]],
    "lookup": lambda a, b: [TABLE[index(a, 7)], TABLE[-1 - index(a, 7), index(b, 2)], F.embedding(index(a, 7), TABLE)],
    "chain": lambda a, b: [a.gather(1, index(b, 3)), a[index(b, 2)], a[:, index(b[0], 3)], a.take(index(b, 6))],
    "split_index": lambda a, b: torch.stack([a, b])[index(b[0], 2), :, index(b[1], 3)],
    "one_hot": lambda a, b: F.one_hot(index(a, 4), 4),
    "scatter": lambda a, b: [a.scatter(1, index(b[:, :1], 3), b[:, :1]), a.scatter(0, index(b[:1], 2), 0.3)],
    "put": lambda a, b: [
        put(a, (torch.arange(2), index(b[:, 0], 3)), b[:, 1]), a.index_fill(1, index(b[0], 3), 0.3),
        a.index_copy(1, index(b[0, :1], 3), b[:, :1]),
    ],
    "integers": lambda a, b: [
        whole(a) // nonzero(b), whole(a) % nonzero(b), whole(a).fmod(nonzero(b)), whole(a) / 7, whole(a) // 49,
        whole(a).div(nonzero(b), rounding_mode="trunc"), whole(a) ** 2, 3 ** index(b, 5), whole(a).int() + 1000,
    ],
}

ORDINARY = {
    **{name: _unary(getattr(F, name)) for name in ("gelu", "silu", "mish", "hardswish")},
    "half_powers": lambda a, b: [a.abs() ** 0.5, a.abs() ** -0.5, a.abs() ** 1.5],
    "activation_options": lambda a, b: [
        F.gelu(a, approximate="tanh"), F.softplus(a, 2, 1), F.threshold(a, 0.1, 2), F.elu(a, 0.3),
        F.prelu(a, b[0, :1]), a.sigmoid().logit(0.2), a.round(decimals=1),
    ],
    "arithmetic": lambda a, b: [
        a.add(b, alpha=3), a.addcmul(a, b, value=0.3), a.addcdiv(a, b), a.lerp(b, 0.3), a.lerp(b, b),
    ],
    "division": lambda a, b: [
        a.detach() // b.detach(), a % b, a.fmod(b), a.div(b, rounding_mode="trunc"), a.div(b, rounding_mode="floor"),
    ],
    "heaviside": lambda a, b: torch.heaviside(a.detach().floor(), b.detach()),
    "polygamma": lambda a, b: [
        torch.polygamma(0, a.abs()), torch.polygamma(1, a.detach().abs()), (a.abs() + 1).mvlgamma(2),
    ],
    "cross_entropy": lambda a, b: F.binary_cross_entropy_with_logits(a, b.sigmoid(), reduction="none"),
    "detach": lambda a, b: [a * a.detach()[0], b + (b.floor() - b).detach(), a.data * a],
    "out": lambda a, b: torch.mul(a.detach(), b.detach(), out=torch.empty(2, 3, dtype=a.dtype)),
    "sums": lambda a, b: [a.sum(), a.sum(-1, keepdim=True), a.mean(0), a.prod(), a.prod(1), a[:, :0].sum(1)],
    "spread": lambda a, b: [a.var(-1), a.std(), a.std(0, correction=0), a.logcumsumexp(1)],
    "norms": lambda a, b: [a.norm(dim=-1), a.norm(1), a.norm(math.inf), a.norm(3, 0), a.norm(0), F.normalize(a)],
    "layer_norm": lambda a, b: [F.layer_norm(a, (3,), b[0], b[1]), F.layer_norm(a, (2, 3))],
    "accumulate": lambda a, b: [
        a.scatter_add(1, index(b, 3), b), a.index_add(1, index(b[0], 3), b, alpha=2),
        a.index_put((index(b[0], 2),), b[1], accumulate=True),
    ],
    "products": lambda a, b: [
        a @ b.T, a @ b[0], a[0] @ b[0], a[0].vdot(b[0]), a[:, None] @ b[..., None], torch.einsum("ij,kj->ki", a, b),
        F.linear(a, b, b[:, 0]), a[:, 0].addmv(a, b[0], beta=0.5, alpha=2), (a @ b.T).trace(),
        a[:, :1, None].baddbmm(a[:, None], b[..., None]),
    ],
    "cholesky": lambda a, b: [lower(a, b), torch.linalg.cholesky_ex(definite(a, b), upper=True).L],
    "deprecated": lambda a, b: b.T.triangular_solve(lower(a, b), False, True).solution,
    "cholesky_failure": lambda a, b: torch.linalg.cholesky_ex(square(a, b).detach()).info,
    "triangular": lambda a, b: [
        torch.linalg.solve_triangular(lower(a, b), b.T, upper=False),
        torch.linalg.solve_triangular(lower(a, b).T, b, upper=True, left=False, unitriangular=True),
        b.T.cholesky_solve(lower(a, b)), lower(a, b).cholesky_inverse(),
    ],
    "solve": lambda a, b: [
        torch.linalg.solve(square(a, b), b[1]), torch.linalg.solve(square(a, b), b, left=False), square(a, b).inverse(),
    ],
    "lu_solve": lu_solutions,
    "lu": lambda a, b: [
        *torch.linalg.lu(torch.stack([a, b])), *torch.linalg.lu(a.T),
        *torch.lu_unpack(*torch.linalg.lu_factor(square(a, b))),
    ],
    "matrix_power": lambda a, b: [square(a, b).matrix_power(power) for power in (-2, 0, 1, 5)],
    "kron": lambda a, b: [torch.kron(a, b), lyapunov(a[:, :2].contiguous(), b @ b.T)],
    "matrix_exp": lambda a, b: [torch.linalg.matrix_exp(a[:, :2]), torch.matrix_exp(b.diag_embed())],
    "determinant": lambda a, b: [square(a, b).det(), *square(a, b).slogdet(), definite(a, b).logdet()],
    "exponentials": lambda a, b: [
        a / b.exp(), (a / 2).exp() ** 2, (b.abs() * a.exp()).sqrt(), a.exp() ** b, a.exp() / (2 * a).exp(),
        b * a.exp() > 0, b * a.exp() == 0, torch.where(a > 0, a.exp(), 1).log(),
    ],
    "choice_of_logs": lambda a, b: (a.abs() / a.abs().sum(-1, keepdim=True)).log().gather(1, index(b[:, :1], 3)),
    "decomposed": lambda a, b: [
        F.glu(a[:, :2]), F.softshrink(a), torch.linalg.cross(a, b), F.mse_loss(a, b), F.huber_loss(a, b),
        *torch.var_mean(a, 1),
        F.batch_norm(a, TABLE[:3, 0], TABLE[:3, 1].abs()), a.deg2rad(), torch.logaddexp2(a, b), a.diff(),
        torch.gru_cell(a[:, :2], b[:, :2], TABLE[:6], TABLE[1:]), a.repeat_interleave(2, 1), torch.outer(a[0], b[0]),
    ],
}
# fmt: on
OPERATIONS = EXACT_AT_EXTREMES | ORDINARY

# Rules for operations that this version of torch has removed.
RETIRED = {"cholesky"} if torch.__version__ >= "2.14" else set()
if not RETIRED:
    OPERATIONS["old_cholesky"] = lambda a, b: definite(a, b).cholesky()
