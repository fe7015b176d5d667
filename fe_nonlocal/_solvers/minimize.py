"""`minimize` and the proximal map: the solvers on DOLFINx functions."""

from collections.abc import Mapping
from dataclasses import replace

import dolfinx
import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.space import Space
from fe_nonlocal._checks import number
from fe_nonlocal._energies.base import Energy
from fe_nonlocal._parallel import extremes, failing_together, require
from fe_nonlocal._solvers.bilateral import BilateralFilter
from fe_nonlocal._solvers.drivers import Monitor
from fe_nonlocal._solvers.fidelity import Fidelity, Mass, MatrixMap
from fe_nonlocal._solvers.model import Model, Settings, checked_data, checked_strength
from fe_nonlocal._solvers.noise import estimate_noise
from fe_nonlocal._solvers.result import Result
from fe_nonlocal._solvers.solve import solve, warn_unless_converged
from fe_nonlocal._solvers.tuning import solve_tuned

type Function = dolfinx.fem.Function
type Pointwise = float | Function | None


def minimize(
    R: Energy,
    f: Function,
    alpha: float | None,
    rtol: float = 1e-6,
    petsc_options: Mapping[str, object] | None = None,
    *,
    weights: Pointwise = None,
    bounds: tuple[Pointwise, Pointwise] | None = None,
    forward: PETSc.Mat | None = None,
    sigma: float | None = None,
    monitor: Monitor | None = None,
    petsc_options_prefix: str = "nonlocal_",
) -> Result[Function]:
    """Minimize F(u) = ½ ∫ w (Au − f)² dx + (α / K) R(u). Collective.

    For p = 1 this is the true, nonsmooth problem. A solve that does not reach `rtol` warns, and returns its
    best iterate with `converged` false.

    Args:
        R: a `NonlocalEnergy` or `LocalEnergy`.
        f: the data, on R's space. With `forward` it may be on any P0 or P1 space.
        alpha: α ≥ 0, or None to choose it from the noise level.
        rtol: stop when gap ≤ rtol·energy.
        petsc_options: for the SNES (p > 1) or TAO (p = 1) and its KSP, without prefix.
        weights: w ≥ 0, on f's space. Zero marks missing data, which may be NaN.
        bounds: (lower, upper) for u, each a number, a Function or None.
        forward: A, from the dofs of u to those of f. A shell needs `mult` and `multTranspose`.
        sigma: with `alpha=None`, the standard deviation of the noise on each dof; by default estimated.
        monitor: called on every rank as monitor(iteration, energy, relative gap).
        petsc_options_prefix: the prefix under which the solver reads PETSc's options database.
    """
    model = _build_model(R, f, weights, bounds, forward)
    with failing_together(R._space.comm):
        settings = Settings(number("rtol", rtol, above=0), petsc_options, petsc_options_prefix, monitor)
        alpha, sigma = checked_strength(alpha, sigma)
    if alpha is not None:
        result = solve(model, alpha, settings)
    else:
        data_space = R._space if forward is None else Space(f.function_space)
        if sigma is None and not data_space.is_like(R.function_space):
            raise ValueError(
                "give sigma or alpha: the noise can be estimated only for data on the energy's space"
            )
        sigma = (
            estimate_noise(R._terms, model.fidelity.data, model.fidelity.weights) if sigma is None else sigma
        )
        result = solve_tuned(model, sigma, data_space.input_numbers, settings)
    return _on_space(R._space, result, rtol)


def bilateral_filter(
    R: Energy,
    f: Function,
    alpha: float,
    rtol: float = 1e-3,
    petsc_options: Mapping[str, object] | None = None,
    *,
    monitor: Monitor | None = None,
) -> Result[Function]:
    """Approach the minimizer of F on P0 by repeating a bilateral filter. Collective.

    Each cell becomes the mean of its datum and its neighbours, with the spatial weight Wᵢⱼ from the kernel
    and the range weight |uᵢ − uⱼ|^(p−2). One iteration is 50 passes. The result is certified like that of
    `minimize`, which is much faster.
    """
    model = _build_model(R, f)
    if not model.is_p0:
        raise ValueError("the bilateral filter needs a P0 space")
    settings = Settings(number("rtol", rtol, above=0), petsc_options, monitor=monitor, method=BilateralFilter)
    result = solve(replace(model, use_sweeps=True), number("alpha", alpha, at_least=0), settings)
    return _on_space(R._space, result, rtol)


class ProximalMap:
    """v ↦ argmin ½ ‖u − v‖² + step·R(u), in L² and with R not divided by K.

    Each call starts from the solution of the one before, so a sequence of nearby calls is cheap.
    """

    def __init__(
        self, R: Energy, rtol: float = 1e-6, *, petsc_options: Mapping[str, object] | None = None
    ) -> None:
        self._energy, self._settings = R, Settings(number("rtol", rtol, above=0), petsc_options)

    def __call__(self, v: Function, step: float) -> Result[Function]:
        R = self._energy
        model = _build_model(R, v)
        result = solve(model, number("step", step, at_least=0) * R.constant, self._settings)
        return _on_space(R._space, result, self._settings.rtol)


def _on_space(space: Space, result: Result[np.ndarray], rtol: float) -> Result[Function]:
    warn_unless_converged(space.comm, result, rtol)
    return replace(result, u=space.function(result.u[0], "u"))


def _build_model(
    R: Energy,
    f: Function,
    weights: Pointwise = None,
    bounds: tuple[Pointwise, Pointwise] | None = None,
    forward: PETSc.Mat | None = None,
) -> Model:
    if not isinstance(R, Energy):
        raise TypeError(f"R must be a NonlocalEnergy or LocalEnergy, got {type(R).__name__}")
    space = data_space = R._space
    comm = space.comm
    if forward is not None:
        if isinstance(f, dolfinx.fem.Function) and f.function_space is not space.V:
            data_space = Space(f.function_space)
        _check_forward(forward, space, data_space)
    weight_values = None if weights is None else _pointwise(data_space, weights, "weights")
    data = checked_data(comm, data_space.values(f, "f", finite=False)[None], weight_values, "f")
    operator = None if forward is None else MatrixMap(forward)
    mass = _mass(space)
    data_mass = mass if data_space is space else _mass(data_space)
    fidelity = Fidelity(R._terms.layout, data, mass, data_mass, weight_values, operator)

    lower = upper = None
    if bounds is not None:
        require(
            comm,
            isinstance(bounds, tuple | list) and len(bounds) == 2,
            "bounds must be a pair (lower, upper)",
        )
        lower = _pointwise(space, -np.inf if bounds[0] is None else bounds[0], "the lower bound")
        upper = _pointwise(space, np.inf if bounds[1] is None else bounds[1], "the upper bound")
        ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        require(comm, ordered.all(), "bounds must satisfy lower ≤ upper everywhere, and not be NaN")
    is_p0 = space.element == "P0"
    use_sweeps = is_p0 and R.p == 1 and forward is None
    return Model(R._terms, R.constant, space.dim, is_p0, use_sweeps, fidelity, lower, upper)


def _mass(space: Space) -> Mass:
    if space.element == "P0":
        low, high = extremes(space.comm, space.volumes[:, None])
        # Equal cells differ by rounding; one number for all lets the stencil take its fastest path.
        is_even = high - low <= high * (1e-13 + 8 * space.dim * space.noise / space.cell_size)
        return Mass((low + high) / 2 if is_even else space.lumped_mass)
    return Mass(space.lumped_mass, MatrixMap(space.mass_matrix), 1 / (space.dim + 2))


def _pointwise(space: Space, given: float | Function, name: str) -> np.ndarray:
    if isinstance(given, int | float | np.number):
        return np.full(space.owned, float(given))
    return space.values(given, name, finite=False)


def _check_forward(forward: PETSc.Mat, space: Space, data_space: Space) -> None:
    with failing_together(space.comm):
        if not isinstance(forward, PETSc.Mat):
            raise TypeError(f"forward must be a PETSc.Mat, got {type(forward).__name__}")
        if forward.getLocalSize() != (data_space.owned, space.owned):
            raise ValueError(
                f"forward must map the dofs of u to those of f: its local size is {forward.getLocalSize()}, "
                f"not {(data_space.owned, space.owned)}"
            )
        context = forward.getPythonContext() if forward.getType() == PETSc.Mat.Type.PYTHON else None
        symmetric = all(forward.isSymmetricKnown())
        if context is not None and not symmetric and not hasattr(context, "multTranspose"):
            raise ValueError("forward is a shell without multTranspose, which the solver needs")
