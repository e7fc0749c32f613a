"""The linear algebra of a fit. A row of `terms` is one batch's amounts of each cost, over its latency.

So `terms @ costs` is predicted over measured, and a perfect fit makes it 1 in every row.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

Array = NDArray[np.float64]

_ROBUST_ROUNDS = 40
_NEGLIGIBLE = 1e-3
# The median absolute value of normal noise, in standard deviations.
_MEDIAN_DEVIATION = 0.6745


def least_squares(terms: Array, targets: Array | None = None) -> Array:
    """The non-negative costs with the least squared relative error."""
    # The terms span nine orders of magnitude, and the solver's tolerances suit one.
    scales = np.maximum(terms.max(axis=0), np.finfo(float).tiny)
    costs, _ = nnls(terms / scales, np.ones(len(terms)) if targets is None else targets, maxiter=1000)
    return np.asarray(costs / scales)


def least_deviations(terms: Array) -> Array:
    """The costs with the least absolute log error, by reweighted Gauss-Newton steps.

    A row that is a hundred times too fast would dominate a least-squares fit, but not this one.
    """
    # Start with every term taking an equal share of its mean row.
    costs: Array = 1 / (terms.shape[1] * terms.mean(axis=0) + 1e-30)
    for _ in range(_ROBUST_ROUNDS):
        ratios = terms @ costs
        slowness = -np.log(ratios)
        weights = 1 / np.sqrt(np.maximum(abs(slowness), _NEGLIGIBLE))
        step = least_squares(terms * (weights / ratios)[:, None], weights * (1 + slowness))
        costs = (costs + step) / 2
    return costs


def log_residuals(terms: Array, fitted: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Each row's log of measured over predicted, and its standard error, under a robust fit to some rows."""
    ratios = terms @ least_deviations(terms[fitted])
    slowness = -np.log(ratios)
    # The fit passes through as many rows as it has costs, and those say nothing of the noise.
    residuals = np.sort(abs(slowness[fitted]))[terms.shape[1] :]
    noise = np.median(residuals) / _MEDIAN_DEVIATION
    gradients = terms / ratios[:, None]
    gradients /= gradients[fitted].max(axis=0) + 1e-30
    spread = gradients[fitted].T @ gradients[fitted] + 1e-9 * np.eye(terms.shape[1])
    leverage = (gradients * np.linalg.solve(spread, gradients.T).T).sum(axis=1)
    return slowness, noise * np.sqrt(1 + leverage)


def held_out_ratios(terms: Array, shapes: NDArray[np.intp]) -> Array:
    """Each row's predicted over measured, from a fit without it and without repeats of its shape."""
    ratios = np.empty(len(terms))
    for shape in np.unique(shapes):
        held = shapes == shape
        ratios[held] = terms[held] @ least_squares(terms[~held])
    return ratios
