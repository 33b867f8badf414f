"""Likelihoods in NumPy for a whole grid of one parameter, by methods that share nothing with the library.

The parameter is axis 0 of every array. A continuous state is put on evenly spaced nodes, each of which takes a share of
the mass near it that falls linearly to its neighbours. That keeps every mean, and holds where a scale is zero.
"""

import numpy as np
from scipy import special, stats


def normal_onto(nodes, mean, sd):
    """The mass that each node gets from N(mean, sd²), along a new last axis."""
    mean, sd = np.asarray(mean)[..., None], np.maximum(sd, 1e-9)[..., None]

    def excess(edges):
        z = (mean - edges) / sd
        return sd * (z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    return _onto(nodes, excess)


def uniform_onto(nodes, low, high):
    """The same for a uniform distribution."""
    low, high = np.asarray(low)[..., None], np.asarray(high)[..., None]
    return _onto(nodes, lambda edges: ((high - edges).clip(0) ** 2 - (low - edges).clip(0) ** 2) / (2 * (high - low)))


def _onto(nodes, excess):
    """A node's share is the second difference of `excess`, which is E[max(x - edge, 0)]."""
    spacing = nodes[1] - nodes[0]
    return np.diff(excess(np.r_[nodes[0] - spacing, nodes, nodes[-1] + spacing]), 2).clip(0) / spacing


def forward(first, later):
    """Sum over all paths of a chain.

    Args:
        first: The probability of each first state times that of the first observation, `(G, K)`.
        later: For each later row, a function that does the same given the probabilities at the row before.
    """
    total, joint = 0.0, first
    for step in later:
        mass = joint.sum(-1, keepdims=True)
        total, joint = total + np.log(mass[..., 0]), step(joint / mass)
    return total + np.log(joint.sum(-1))


def chain(first, moves, emissions):
    """The usual case: one matrix `moves`, `(G, K, K)`, and a density of each observation, `(T, K)` or `(T, G, K)`."""
    steps = (lambda before, emission=emission: times(before, moves) * emission for emission in emissions[1:])
    return forward(first * emissions[0], steps)


def times(probabilities, moves):
    return (probabilities[..., None, :] @ moves)[..., 0, :]


def gaussian(y, mean, covariance):
    """The density of a whole series, from its mean `(G, T)` and covariance `(G, T, T)`, either of which may lack G."""
    root = np.linalg.cholesky(covariance)
    z = np.linalg.solve(root, (y - mean)[..., None])[..., 0]
    return (stats.norm.logpdf(z) - np.log(np.diagonal(root, axis1=-2, axis2=-1))).sum(-1)
