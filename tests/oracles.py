"""An independent minimizer for small dense problems."""

import numpy as np
from scipy import linalg


def admm_energy(H, g, constant, B, weights, p, lower=-np.inf, upper=np.inf, steps=6000):
    """The minimum of ½ uᵀHu − gᵀu + constant + Σ weights·|Bu|^p in a box, for p = 1 or 2."""
    n = len(g)
    rho = 0.5 * np.trace(H) / n
    if p == 2:
        H, B, weights = H + 2 * B.T @ (weights[:, None] * B), B[:0], weights[:0]
    scaled = B * np.sqrt(weights / weights.max(initial=1e-300))[:, None]
    thresholds = np.sqrt(weights * weights.max(initial=0)) / rho
    inverse = linalg.inv(H + rho * (scaled.T @ scaled + np.eye(n)))
    t, a, v, b = np.zeros(len(B)), np.zeros(len(B)), np.zeros(n), np.zeros(n)
    for _ in range(steps):
        u = inverse @ (g + rho * (scaled.T @ (t - a) + v - b))
        a += scaled @ u
        t = a - np.clip(a, -thresholds, thresholds)
        a -= t
        v = np.clip(u + b, lower, upper)
        b += u - v
    return v @ H @ v / 2 - g @ v + constant + weights @ abs(B @ v)


def difference_rows(W):
    """B and weights with Σ weights·|Bu|^p = Σᵢⱼ Wᵢⱼ |uᵢ − uⱼ|^p."""
    i, j = np.nonzero(np.triu(W))
    return np.eye(len(W))[i] - np.eye(len(W))[j], 2 * W[i, j]
