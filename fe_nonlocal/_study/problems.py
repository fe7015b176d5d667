"""The built-in data, and their local minimizers where those have a closed form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function

from fe_nonlocal._study.discretization.evaluation import Formula
from fe_nonlocal._study.discretization.meshes import INNER_RADIUS, OUTER_RADIUS

CONE_RADIUS = 0.4  # inside the unit box, as the closed form needs
_ROOT_TOLERANCE = 1e-15  # the closed forms are to be exact to rounding
# The noisy problem: a hill of height 1, and noise on a lattice so coarse that the levels come to resolve it.
_HILL_RADIUS = 0.3
_NOISE_DEVIATION = 0.3
_NOISE_CELLS = 12


@dataclass(frozen=True)
class Limit:
    """What the levels are compared with.

    Attributes:
        u: the function.
        energy: its energy, if that is known.
        interfaces, detail: where it is not smooth, as `Quadrature` takes them.
    """

    u: Formula | Function
    energy: float | None
    interfaces: Sequence[Formula] = ()
    detail: int = 0


@dataclass(frozen=True)
class Problem:
    """Data on the unit box or, if `is_round`, on the ball of diameter 1 about the origin.

    `exact(dim, p, alpha)` minimizes ½∫(u − f)² + α∫|∇u|^p, or is None.
    """

    f: Formula | Function
    alpha: float
    exact: Callable[[int, float, float], Limit | None] = lambda dim, p, alpha: None
    is_round: bool = False
    interfaces: Sequence[Formula] = ()
    detail: int = 0


def _radius(x: np.ndarray, centre: float) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", x - centre, x - centre))


def _sphere(radius: float, centre: float) -> Formula:
    return lambda x: _radius(x, centre) - radius


def _ball_volume(dim: int, radius: float) -> float:
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim


def _cosine(x: np.ndarray) -> np.ndarray:
    return np.cos(np.pi * x).prod(axis=-1)


def _cosine_limit(dim: int, p: float, alpha: float) -> Limit | None:
    from scipy.optimize import brentq

    if p == 2:
        damping = 1 / (1 + 2 * alpha * dim * math.pi**2)
        return Limit(lambda x: damping * _cosine(x), (1 - damping) / 2 ** (dim + 1))
    if p != 1 or dim != 1:
        return None

    def cap_area(width: float) -> float:
        return math.sin(math.pi * width) / math.pi - width * math.cos(math.pi * width)

    # At each end a cap of area α is cut off.
    width = (
        0.5 if alpha >= cap_area(0.5) else brentq(lambda w: cap_area(w) - alpha, 0, 0.5, xtol=_ROOT_TOLERANCE)
    )
    height = math.cos(math.pi * width)
    # For p = 1 the minimal energy is (‖f‖² − ‖u‖²)/2.
    energy = width / 2 + math.sin(2 * math.pi * width) / (4 * math.pi) - width * height**2
    return Limit(lambda x: _cosine(x).clip(-height, height), energy, [_sphere(0.5 - width, 0.5)])


def _disc(x: np.ndarray) -> np.ndarray:
    return (_radius(x, 0) < INNER_RADIUS).astype(float)


def _disc_limit(dim: int, p: float, alpha: float) -> Limit | None:
    if p != 1:
        return None
    inner, whole = _ball_volume(dim, INNER_RADIUS), _ball_volume(dim, OUTER_RADIUS)
    flux = alpha * dim * inner / INNER_RADIUS
    # With a large α both values stop at the mean.
    high = max(1 - flux / inner, inner / whole)
    low = min(flux / (whole - inner), inner / whole)
    energy = (inner - inner * high**2 - (whole - inner) * low**2) / 2
    return Limit(lambda x: low + (high - low) * _disc(x), energy)


def _cone(x: np.ndarray) -> np.ndarray:
    return (1 - _radius(x, 0.5) / CONE_RADIUS).clip(min=0)


def _cone_limit(dim: int, p: float, alpha: float) -> Limit | None:
    """A plateau, then a flank lowered by α times its curvature, then a floor."""
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def flank[T: (float, np.ndarray)](r: T) -> T:
        return 1 - r / CONE_RADIUS - alpha * (dim - 1) / r

    def area(r: float) -> float:
        return dim * _ball_volume(dim, 1) * r ** (dim - 1)

    def over_shell(function: Callable[[float], float], inner: float, outer: float) -> float:
        return quad(lambda r: function(r) * area(r), inner, outer)[0]

    def excess_of_floor(r: float) -> float:
        """The floor holds the data under it, and what flows in through its rim."""
        data = over_shell(lambda s: 1 - s / CONE_RADIUS, r, CONE_RADIUS)
        return flank(r) * (1 - _ball_volume(dim, r)) - data - alpha * area(r)

    top = math.sqrt(alpha * (dim + 1) * CONE_RADIUS)
    if p != 1 or top >= CONE_RADIUS or excess_of_floor(top) <= 0:
        return None
    foot = brentq(excess_of_floor, top, CONE_RADIUS, xtol=_ROOT_TOLERANCE)
    flat = flank(top) ** 2 * _ball_volume(dim, top) + flank(foot) ** 2 * (1 - _ball_volume(dim, foot))
    norm_of_u = flat + over_shell(lambda r: flank(r) ** 2, top, foot)
    norm_of_f = over_shell(lambda r: (1 - r / CONE_RADIUS) ** 2, 0, CONE_RADIUS)
    # Gauss rules cope with the kinks at the plateau and the floor, so they are not worth cutting along.
    return Limit(lambda x: flank(_radius(x, 0.5).clip(top, foot)), (norm_of_f - norm_of_u) / 2)


def _noisy(x: np.ndarray) -> np.ndarray:
    """A hill, plus noise that is interpolated from a fixed lattice and so is the same on every mesh."""
    from scipy.ndimage import map_coordinates

    noise = np.random.default_rng(0).normal(scale=_NOISE_DEVIATION, size=[_NOISE_CELLS + 1] * x.shape[-1])
    hill = 1 / (1 + (_radius(x, 0.5) / _HILL_RADIUS) ** 6)
    return hill + map_coordinates(noise, np.moveaxis(x, -1, 0) * _NOISE_CELLS, order=1, mode="nearest")


# Each α changes the data visibly, and leaves the closed forms their plateaus and flanks.
_DISC = Problem(_disc, alpha=0.02, exact=_disc_limit, is_round=True, interfaces=[_sphere(INNER_RADIUS, 0)])
PROBLEMS = {
    "cosine": Problem(_cosine, alpha=0.02, exact=_cosine_limit),
    "cone": Problem(_cone, alpha=0.02, exact=_cone_limit),
    "disc": _DISC,
    "ball": _DISC,
    "noisy": Problem(_noisy, alpha=0.005),
}
