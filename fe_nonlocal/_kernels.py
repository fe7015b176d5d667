"""The kernels φ. Each gives only its shape; the quadrature scales it to mass 1 in the mesh's dimension."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fe_nonlocal._checks import number


@dataclass(frozen=True)
class Kernel:
    """Base of the kernels. `horizon` is the radius δ of the support, in the units of the mesh."""

    horizon: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", number("horizon", self.horizon, above=0))

    def _shape(self, t: np.ndarray) -> np.ndarray:
        """φ up to a factor, at t = |z|/δ in (0, 1)."""
        raise TypeError("Kernel is a base class: use Ball, Box, Tent, Gaussian, Power or Radial")

    @property
    def _singularity(self) -> float:
        """β such that φ behaves like |z|^−β at the origin."""
        return 0.0

    @property
    def _breaks(self) -> tuple[float, ...]:
        """The t in (0, 1) at which quadrature must cut because the shape is not smooth."""
        return ()

    def _constant(self, p: float, dim: int) -> float:
        """K = ∫ φ(z) |z₁/|z||^p dz."""
        logarithm = math.lgamma(dim / 2) + math.lgamma((p + 1) / 2) - math.lgamma((dim + p) / 2)
        return 1.0 if dim == 1 else math.exp(logarithm) / math.sqrt(math.pi)


@dataclass(frozen=True)
class Ball(Kernel):
    """φ is constant on |z| < δ."""

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return np.ones_like(t)


@dataclass(frozen=True)
class Box(Kernel):
    """φ is constant on max|zᵢ| < δ. The local limit is anisotropic; K calibrates it along the axes."""

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return np.ones_like(t)

    def _constant(self, p: float, dim: int) -> float:
        # By symmetry K is the mean of Σ|ωᵢ|^p / N over one face, z = (1, a, b). a = μ⁴ smooths a^p.
        nodes, weights = np.polynomial.legendre.leggauss(64)
        mu = (nodes + 1) / 2
        powers, squares, measure = np.ones(1), np.ones(1), np.ones(1)
        for _ in range(dim - 1):
            powers = np.add.outer(powers, mu ** (4 * p))
            squares = np.add.outer(squares, mu**8)
            measure = np.multiply.outer(measure, 2 * mu**3 * weights)
        return float(np.sum(measure * powers / squares ** (p / 2)) / dim)


@dataclass(frozen=True)
class Tent(Kernel):
    """φ is proportional to 1 − |z|/δ on |z| < δ."""

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return 1 - t


@dataclass(frozen=True)
class Gaussian(Kernel):
    """φ is proportional to exp(−4.5 |z|²/δ²) on |z| < δ: the horizon is three standard deviations."""

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-4.5 * t * t)


@dataclass(frozen=True)
class Power(Kernel):
    """φ is proportional to |z|^−exponent on |z| < δ. The exponent must be below the dimension."""

    exponent: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "exponent", number("exponent", self.exponent))

    def _shape(self, t: np.ndarray) -> np.ndarray:
        return t**-self.exponent

    @property
    def _singularity(self) -> float:
        return self.exponent

    @property
    def _breaks(self) -> tuple[float, ...]:
        return _find_breaks(self._shape, 0) if self.exponent < -10 else ()


@dataclass(frozen=True)
class Radial(Kernel):
    """φ is proportional to profile(|z|/δ), for any non-negative Python function of one float in (0, 1].

    Jumps, kinks and a power singularity at 0 are found and integrated to full accuracy.
    """

    profile: Callable[[float], float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.profile):
            raise TypeError(f"profile must be a function of |z|/horizon, got {self.profile!r}")
        if not self._shape(_SURVEY).any():
            raise ValueError("the kernel's profile is zero everywhere on (0, 1]")

    def _shape(self, t: np.ndarray) -> np.ndarray:
        values = np.array([float(self.profile(x)) for x in t.ravel().tolist()])
        bad = np.flatnonzero(~(np.isfinite(values) & (values >= -1e-14)))
        if bad.size:
            raise ValueError(
                "the kernel's profile must be finite and not negative, "
                f"but profile({t.flat[bad[0]]:g}) = {values[bad[0]]:g}"
            )
        return np.maximum(values, 0).reshape(t.shape)

    @cached_property
    def _singularity(self) -> float:
        near, far = self._shape(np.array([2.0**-45, 2.0**-44]))
        return round(math.log2(near / far), 9) if near > 0 and far > 0 else -math.inf

    @cached_property
    def _breaks(self) -> tuple[float, ...]:
        return _find_breaks(self._shape, self._singularity if self._singularity > -10 else 0)


_SURVEY = (np.arange(1024) + 0.5) / 1024
_PROBES = chebyshev.chebpts2(96)
_FIT = chebyshev.chebvander(_PROBES, 14)
_MISFIT = np.eye(len(_PROBES)) - _FIT @ np.linalg.pinv(_FIT)
_MOST_BREAKS = 256


def _find_breaks(shape: Callable[[np.ndarray], np.ndarray], singularity: float) -> tuple[float, ...]:
    """Slide a window [t/2, t] toward 0, and cut wherever a polynomial stops fitting the shape."""
    typical = float(np.mean(shape(_SURVEY) * _SURVEY))

    def is_smooth(low: float, high: float) -> bool:
        t = low + (high - low) * (_PROBES + 1) / 2
        values = shape(t) * (t / high) ** singularity
        # A misfit matters in proportion to the mass that it affects.
        return np.abs(_MISFIT @ values).max() * (high - low) * high <= 1e-12 * max(values.max(), typical)

    breaks: list[float] = []
    top = 1 - 1e-15
    while top > 1e-4:
        rough, smooth = top / 2, top
        if is_smooth(rough, top):
            top *= 0.7
            continue
        if len(breaks) == _MOST_BREAKS:
            message = f"the kernel's profile has over {_MOST_BREAKS} kinks or jumps; accuracy is reduced"
            warnings.warn(message, stacklevel=2)
            break
        while smooth - rough > 1e-14:
            middle = (rough + smooth) / 2
            rough, smooth = (rough, middle) if is_smooth(middle, top) else (middle, smooth)
        breaks.append(smooth)
        top = rough
    return tuple(reversed(breaks))


def require_kernel(kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as Ball(0.1), got {kernel!r}")
    return kernel


def named_kernel(name: str, horizon: float, exponent: float | None = None) -> Kernel:
    """The kernel that a command line calls `name`."""
    kinds = {"ball": Ball, "box": Box, "tent": Tent, "gaussian": Gaussian}
    if name.lower() == "power":
        return Power(horizon, 0.5 if exponent is None else exponent)
    if name.lower() not in kinds:
        raise ValueError(f"unknown kernel {name!r}: choose from {', '.join(KERNEL_NAMES)}")
    if exponent is not None:
        raise ValueError(f"only the power kernel takes an exponent, not {name!r}")
    return kinds[name.lower()](horizon)


KERNEL_NAMES = ("ball", "box", "tent", "gaussian", "power")
