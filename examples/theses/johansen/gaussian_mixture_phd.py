"""The Gaussian-mixture PHD recursion (Vo and Ma, 2006): exact for linear Gaussian targets, with no merging."""

import numpy as np


def exact_phd(scans, birth, motion, sensor, *, births, survival, detection, clutter, initial=None, spawn=None):
    """For each scan: the mass, the log-likelihood without the clutter rate, and each detection's probability and mean.

    `birth` is (mean, covariance), `motion` (F, Q), `sensor` (H, R), and `spawn` (rate, F, Q). `clutter` gives the
    intensity at a point. A scan of None is not taken. Components lighter than 1e-8 are dropped.
    """
    size, (H, R), found = len(birth[0]), sensor, []
    weights, means, covariances = np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size))
    for row, scan in enumerate(scans):
        parts = [([births if row or initial is None else initial], birth[0][None], birth[1][None])]
        for rate, F, Q in [(survival, *motion)] + ([spawn] if spawn else []):
            parts.append((rate * weights, means @ F.T, F @ covariances @ F.T + Q))
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        probability = 0.0 if scan is None else detection
        S = H @ covariances @ H.T + R
        precision = np.linalg.inv(S)
        gain = covariances @ H.T @ precision
        narrowed, scale = covariances - gain @ H @ covariances, np.sqrt(np.linalg.det(2 * np.pi * S))
        parts = [((1 - probability) * weights, means, covariances)]
        log_likelihood = -probability * weights.sum()
        candidates = []
        for point in () if scan is None else scan:
            residual = point - means @ H.T
            fit = probability * weights * np.exp(-np.einsum("ni,nij,nj->n", residual, precision, residual) / 2) / scale
            moved = means + np.einsum("nij,nj->ni", gain, residual)
            shares = fit / (clutter(point) + fit.sum())
            parts.append((shares[shares > 1e-8], moved[shares > 1e-8], narrowed[shares > 1e-8]))
            log_likelihood += np.log(clutter(point) + fit.sum())
            candidates.append((shares.sum(), fit @ moved / max(fit.sum(), 1e-300)))
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        found.append((weights.sum(), log_likelihood, sorted(candidates, key=lambda pair: -pair[0])))
        weights, means, covariances = (part[weights > 1e-8] for part in (weights, means, covariances))
    masses, log_likelihoods, candidates = zip(*found, strict=True)
    return np.array(masses), np.array(log_likelihoods), candidates
