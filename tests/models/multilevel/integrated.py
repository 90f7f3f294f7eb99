"""Multilevel posteriors with the effects integrated out, in NumPy and SciPy alone.

What is left has a few dimensions, and is summed by importance sampling about its mode. Priors are
the models' defaults. An answer maps each parameter's name to its moments.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from tests.models.glm.families import PRIORS

COEFFICIENT_SD = 2.5


class Moments(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    kurtosis: np.ndarray
    #: The draws that the answer is worth at least. Sobol points do better than that.
    ess: float


def sd_prior(log):
    return np.exp(log), stats.t.logpdf(np.exp(log), 3, 0, 2.5) + log


def importance_sample(log_joint, size):
    """Points and weights. `log_joint` takes `[points, size]`."""

    def descent(point):
        values = log_joint(point + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]))
        return -values[0], (values[1 + size :] - values[1 : 1 + size]) / 2e-5

    centre = optimize.minimize(descent, np.zeros(size), jac=True, method="L-BFGS-B").x
    hessian = optimize.approx_fprime(centre, lambda point: descent(point)[1], 1e-3)
    covariance = np.linalg.inv(np.atleast_2d(hessian + hessian.T) / 2)
    for count in (512, 4096 if size < 3 else 2048):
        noise = stats.t.ppf(stats.qmc.Sobol(size, seed=0).random(count), 6)
        points = centre + noise @ np.linalg.cholesky(covariance).T
        with np.errstate(all="ignore"):
            logs = np.concatenate([log_joint(part) for part in np.split(points, count // 128)])
        weights = special.softmax(
            np.nan_to_num(logs, nan=-np.inf) - stats.t.logpdf(noise, 6).sum(1)
        )
        centre, covariance = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
    assert 1 / (weights @ weights) > count / 8
    return points[weights > 1e-12], weights[weights > 1e-12]


def moments(weights, means, variances=0.0):
    """Of a mixture of Gaussians, or of points."""
    mean = weights @ means
    squares = (means - mean) ** 2
    second = weights @ (squares + variances)
    fourth = weights @ (squares**2 + 6 * squares * variances + 3 * variances**2)
    return Moments(mean, np.sqrt(second), fourth / second**2, 1 / (weights @ weights))


def gaussian_answer(x, y, groups):
    """`groups` maps a name to its rows' levels and its columns, `[rows, 1 or 2]`.

    Two columns are correlated, unless a third entry says False.
    """
    blocks = {"beta": x, "intercept": np.ones((len(x), 1))}
    for name, (levels, z, *_) in groups.items():
        blocks[name] = (np.eye(levels.max() + 1)[levels][..., None] * z[:, None]).reshape(
            len(x), -1
        )
    design = np.hstack(list(blocks.values()))
    ends = np.cumsum([block.shape[1] for block in blocks.values()])
    spans = {
        k: slice(end - v.shape[1], end) for (k, v), end in zip(blocks.items(), ends, strict=True)
    }
    gram, cross = design.T @ design, design.T @ y
    has_cor = {k: z.shape[1] == 2 and all(rest) for k, (_, z, *rest) in groups.items()}

    def given(point):
        """The log density of the scales, their values, and the Gaussian of all the rest."""
        sigma, log_density = PRIORS["sigma"](point[0])
        theta, at = {"sigma": [sigma]}, 1
        factors = [COEFFICIENT_SD * np.eye(x.shape[1] + 1)]
        for name, (levels, z, *_) in groups.items():
            sds, logs = sd_prior(point[at : at + z.shape[1]])
            theta[f"{name}_sd"], factor, at = sds, np.diag(sds), at + z.shape[1]
            log_density += logs.sum()
            if has_cor[name]:
                cor, sech, at = np.tanh(point[at]), 1 / np.cosh(point[at]), at + 1
                theta[f"{name}_cor"], factor = [cor], factor @ [[1, 0], [cor, sech]]
                log_density += 2 * np.log(sech)
            factors.append(np.kron(np.eye(levels.max() + 1), factor))
        factor = linalg.block_diag(*factors)
        root = np.linalg.cholesky(factor.T @ gram @ factor / sigma**2 + np.eye(len(gram)))
        spread = linalg.solve_triangular(root, factor.T, lower=True)
        white = spread @ cross / sigma**2
        log_density += (white @ white - y @ y / sigma**2) / 2
        log_density -= len(y) * np.log(sigma) + np.log(root.diagonal()).sum()
        return log_density, theta, white @ spread, (spread**2).sum(0)

    known = {}

    def log_joint(points):
        known.update({point.tobytes(): given(point) for point in points.clip(-12, 8)})
        return np.array([known[point.tobytes()][0] for point in points.clip(-12, 8)])

    size = 1 + sum(z.shape[1] + has_cor[name] for name, (_, z, *_) in groups.items())
    points, weights = importance_sample(log_joint, size)
    _, thetas, means, variances = zip(
        *(known[p.tobytes()] for p in points.clip(-12, 8)), strict=True
    )
    answer = {k: moments(weights, np.array([theta[k] for theta in thetas])) for k in thetas[0]}
    means, variances = np.array(means), np.array(variances)
    return answer | {k: moments(weights, means[:, s], variances[:, s]) for k, s in spans.items()}


def quadrature_answer(log_density, sizes, x, y, weights=None, offset=None):
    """For one intercept a group. Columns are `[groups, rows in each, ...]`.

    `sizes` gives the entries of "beta", any "intercept" and the family's parameters, which
    `log_density(y, eta, **own)` takes as `families.LAWS` does.
    """
    count, size = x.shape[:2]
    weights = np.ones((count, size)) if weights is None else weights
    offset = np.zeros((count, size)) if offset is None else offset
    # Groups with the same rows need only one integral.
    table = np.hstack([part.reshape(count, -1) for part in (x, y, weights, offset)])
    _, kept, repeats = np.unique(table, axis=0, return_index=True, return_counts=True)
    x, y = (part[kept].reshape(-1, *part.shape[2:]) for part in (x, y))
    nodes = np.linspace(-5.5, 5.5, 41)
    priors, sizes = PRIORS | {"g_sd": sd_prior}, sizes | {"g_sd": 1}

    def parameters(points):
        theta, log_prior = {}, 0
        parts = np.split(points, np.cumsum(list(sizes.values()))[:-1], 1)
        for name, free in zip(sizes, parts, strict=True):
            usual = lambda free: (free, stats.norm.logpdf(free, 0, COEFFICIENT_SD))  # noqa: E731
            theta[name], logs = priors.get(name, usual)(free)
            log_prior = log_prior + logs.sum(1)
        return theta, log_prior

    def log_joint(points):
        own, log_prior = parameters(points)
        eta = own.pop("beta") @ x.T + own.pop("intercept", 0) + offset[kept].ravel()
        eta = eta[:, None] + (own.pop("g_sd") * nodes)[..., None]
        own = {
            k: np.repeat(v if k == "cutpoints" else v[:, 0], len(nodes), 0) for k, v in own.items()
        }
        rows = log_density(y, eta.reshape(-1, len(y)), **own) * weights[kept].ravel()
        groups = rows.reshape(len(points), len(nodes), len(kept), size).sum(3)
        return log_prior + special.logsumexp(groups - nodes[:, None] ** 2 / 2, 1) @ repeats

    points, shares = importance_sample(log_joint, sum(sizes.values()))
    return {name: moments(shares, value) for name, value in parameters(points)[0].items()}
