"""Exact answers for any linear Gaussian model, from the joint normal distribution of all its states and data.

There is no recursion here, so it shares nothing with the Kalman filter. All is in float64, and may be batched.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


def tensor(entries):
    """Stack nested lists of numbers and tensors, with their batch dimensions first."""
    if not isinstance(entries, list):
        return torch.as_tensor(entries, dtype=torch.float64)
    depth = 1 + isinstance(entries[0], list)
    return torch.stack(torch.broadcast_tensors(*map(tensor, entries)), -depth)


class Variables(NamedTuple):
    """`mean + root @ noise`, where the noise is standard normal."""

    mean: Tensor
    root: Tensor

    def mapped(self, matrix, offset, scale, used):
        """Give `matrix @ self + offset + scale @ noise`, with new noise from index `used` on."""
        matrix, offset, scale = map(tensor, (matrix, offset, scale))
        root = pad(matrix @ self.root, (0, used + scale.shape[-1] - self.root.shape[-1])) + pad(scale, (used, 0))
        return Variables((matrix @ self.mean[..., None])[..., 0] + offset, root)

    def __getitem__(self, rows):
        return Variables(self.mean[..., rows], self.root[..., rows, :])


class Joint:
    """`rows` has, for each row of `y`, the moves that lead to it and then its view: (matrix, offset, scale) each."""

    def __init__(self, rows, y):
        size = tensor(rows[0][0][0]).shape[-1]
        x, used, states, views = Variables(torch.zeros(size).double(), torch.zeros(size, 0).double()), 0, [], []
        for *moves, view in rows:
            for move in moves:
                x = x.mapped(*move, used)
                used = x.root.shape[-1]
            states.append(x)
            views.append(x.mapped(*view, used))
            used = views[-1].root.shape[-1]
        self.y = torch.as_tensor(y).double().reshape(len(rows), -1)
        self.states, self.views = _concatenate(states, used), _concatenate(views, used)

    def log_likelihood(self, length=None):
        _, factor, error = self._whitened(length)
        scales = factor.diagonal(dim1=-2, dim2=-1) * math.sqrt(2 * math.pi)
        return -(error[..., 0].square() / 2 + scales.log()).sum(-1)

    def given(self, length=None):
        """The mean and the covariance of the flattened path, given the first `length` rows."""
        seen, factor, error = self._whitened(length)
        cross = torch.linalg.solve_triangular(factor, seen.root @ self.states.root.mT, upper=False).mT
        return self.states.mean + (cross @ error)[..., 0], self.states.root @ self.states.root.mT - cross @ cross.mT

    def filtered(self):
        """The increments of the log-likelihood `(..., T)`, and the means and the variances `(..., T, size)`."""
        length, totals, means, variances = len(self.y), [], [], []
        for t in range(length):
            mean, covariance = self.given(t + 1)
            totals.append(self.log_likelihood(t + 1))
            means.append(mean.unflatten(-1, (length, -1))[..., t, :])
            variances.append(covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (length, -1))[..., t, :])
        return pad(torch.stack(totals, -1), (1, 0)).diff(), torch.stack(means, -2), torch.stack(variances, -2)

    def _whitened(self, length):
        y = self.y[:length].flatten()
        rows = y.isfinite().nonzero()[:, 0]
        seen = self.views[rows]
        factor = torch.linalg.cholesky(seen.root @ seen.root.mT)
        return seen, factor, torch.linalg.solve_triangular(factor, (y[rows] - seen.mean)[..., None], upper=False)


def _concatenate(parts, width):
    batch = torch.broadcast_shapes(*(shape for part in parts for shape in (part.mean.shape[:-1], part.root.shape[:-2])))
    roots = [pad(part.root, (0, width - part.root.shape[-1])).expand(*batch, -1, -1) for part in parts]
    return Variables(torch.cat([part.mean.expand(*batch, -1) for part in parts], -1), torch.cat(roots, -2))
