"""R on the unit box for u = x and for a jump at x = ½, by integrating their known shift differences."""

import itertools
import math

import numpy as np
from scipy import integrate

import fe_nonlocal as nl

SHAPES = {
    nl.Ball: lambda kernel: lambda t: 1.0,
    nl.Tent: lambda kernel: lambda t: 1 - t,
    nl.Gaussian: lambda kernel: lambda t: math.exp(-4.5 * t * t),
    nl.Radial: lambda kernel: kernel.profile,
}


def radial_moment(kernel, power):
    """∫₀¹ shape(t) t^power dt."""
    if isinstance(kernel, nl.Power):
        return 1 / (power + 1 - kernel.exponent)
    shape, k = SHAPES[type(kernel)](kernel), power + 1
    cuts = [t**k for t in (0.25, 0.3, 0.5, 0.6)]
    return integrate.quad(lambda s: shape(s ** (1 / k)), 0, 1, points=cuts, epsabs=0, epsrel=1e-12)[0] / k


def moment(kernel, exponents, p):
    """∫ φ(z) Π|zᵢ|^exponentᵢ / |z|^p dz."""
    dim, degree = len(exponents), sum(exponents) - p
    if isinstance(kernel, nl.Box):
        nodes, weights = np.polynomial.legendre.leggauss(80)
        mu, total = (nodes + 1) / 2, 0.0
        for face in range(dim):
            square, product = np.ones(1), np.ones(1)
            for exponent in np.delete(exponents, face):
                square = np.add.outer(square, mu**4)
                product = np.multiply.outer(product, mu ** (2 * exponent + 1) * weights)
            total += np.sum(product / square ** (p / 2))
        return total / (degree + dim) * kernel.horizon**degree

    def sphere(powers):
        return math.prod(math.gamma((a + 1) / 2) for a in powers) / math.gamma((sum(powers) + dim) / 2)

    radial = radial_moment(kernel, degree + dim - 1) / radial_moment(kernel, dim - 1)
    return sphere(exponents) / sphere([0] * dim) * radial * kernel.horizon**degree


def jump_energy(kernel, dim, p):
    """The shifted jump differs on a volume |z₁| Π(1 − |zᵢ|). Needs a horizon below ½."""
    corners = itertools.product((0, 1), repeat=dim - 1)
    return sum((-1) ** sum(rest) * moment(kernel, [1, *rest], p) for rest in corners)


def ramp_energy(kernel, dim, p):
    """The difference is |z₁| on a volume Π(1 − |zᵢ|). Needs a horizon below 1."""
    corners = itertools.product((0, 1), repeat=dim)
    return sum(
        (-1) ** (first + sum(rest)) * moment(kernel, [p + first, *rest], p) for first, *rest in corners
    )
