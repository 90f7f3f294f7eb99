"""A linear regression's sufficient statistics, in the form of a few weighted rows.

Its likelihood sees the rows only through their total weight, and the weighted mean and covariance
of x and y. So any rows that share those can stand for them, at every value of the parameters.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.forms import design
from torchsmc.models.glm.rows import RegressionRows

# Residuals that hold less than this share of the squares are found again, about the best fit.
_CANCELLED = 1e-3
# Each round gains at least as many digits, and all but a nearly singular design need one.
_MAX_ROUNDS = 3


def residual_moments(rows: RegressionRows, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """X'WX, X'Wr and r'Wr, for the residuals r at `centre`. X is x and then a column of ones."""
    x, y, weights, offset = rows
    residuals = y - design.predictors(x, centre)[0] - (0 if offset is None else offset)
    weights = torch.ones_like(residuals) if weights is None else weights.double()
    cross, gram = design.moments(x, None, weights * residuals, weights)
    return gram, cross, (weights * residuals) @ residuals


def condense(parts: Sequence[RegressionRows]) -> dict[str, Tensor]:
    """Two more rows than there are features, in float64."""
    centre = parts[0].y.new_zeros(parts[0].x.shape[1] + 1, dtype=torch.float64)
    products = _products(parts, centre)
    for _ in range(_MAX_ROUNDS):
        gram, cross, squares = products[:-1, :-1], products[-1, :-1], products[-1, -1]
        step = _least_squares(gram, cross)
        if squares - step @ cross >= _CANCELLED * squares:
            break
        centre = centre + step
        products = _products(parts, centre)
    # The columns are x, the ones and r, and the ones hold the total weight and the sums.
    total, others = products[-2, -2], [*range(len(centre) - 1), len(centre)]
    products = products / total.where(total > 0, 1.0)
    points = _simplex(products[-2, others], products[others][:, others])
    x, residuals = points[:, :-1].contiguous(), points[:, -1]
    y = x @ centre[:-1] + centre[-1] + residuals
    return {"x": x, "y": y, "weights": (total / len(y)).repeat(len(y))}


def _products(parts: Sequence[RegressionRows], centre: Tensor) -> Tensor:
    """Z'WZ, where Z is X and then r."""
    products = centre.new_zeros(len(centre) + 1, len(centre) + 1)
    for rows in parts:
        gram, cross, squares = residual_moments(rows, centre)
        products[:-1, :-1] += gram
        products[-1] += torch.cat([cross, squares[None]])
    products[:-1, -1] = products[-1, :-1]
    return products


def _least_squares(gram: Tensor, cross: Tensor) -> Tensor:
    """Near enough: it is only the point that residuals are taken about."""
    ridge = (1e-10 * gram.diagonal()).where(gram.diagonal() > 0, 1.0).diag()
    factor, failed = torch.linalg.cholesky_ex(gram + ridge)
    return torch.zeros_like(cross) if failed else torch.cholesky_solve(cross[:, None], factor)[:, 0]


def _simplex(mean: Tensor, products: Tensor) -> Tensor:
    """The fewest equally weighted points with this mean and these mean products, of any rank."""
    scale = products.diagonal().sqrt()
    unit = scale.where(scale > 0, 1.0)
    # A column of zeros gets a variance of one, which its scale takes away again.
    covariance = (products - mean.outer(mean)) / unit / unit[:, None] + (scale == 0).diag()
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed:  # a ridge would be a prior that nobody chose
        variances, axes = torch.linalg.eigh(covariance)
        factor = axes * variances.clamp_min(0).sqrt()
    edges, root = factor.T * scale, math.sqrt(len(mean) + 1)
    diagonal = edges.sum(0, keepdim=True)
    return mean + torch.cat([root * edges - diagonal / (root + 1), -diagonal])
