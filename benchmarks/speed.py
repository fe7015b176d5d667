"""Speed on one core, beside DOLFINx's own assembler and the peers."""

from common import (
    best_seconds,
    heading,
    irregular_cube,
    jittered_square,
    noisy_camera,
    noisy_disc,
    report,
    space,
)

# isort: split
import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pylops
import pyproximal
import TVDCondat2013
import ufl

import fe_nonlocal as nl


def unit_seconds() -> float:
    V = space(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 512, 512), "P1")
    form = dolfinx.fem.form(ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx)
    return best_seconds(lambda: dolfinx.fem.assemble_matrix(form), 5)


def assembly() -> None:
    unit, mesh, horizon = unit_seconds(), jittered_square(64), 4 / 64
    report("the unit: DOLFINx's P1 Laplacian on 512²", f"{unit:.3f} s")
    others = [nl.Tent(horizon), nl.Gaussian(horizon), nl.Power(horizon, 0.5), nl.Radial(horizon, math.cos)]
    for element, p, target in (("P0", 1, 7), ("P1", 2, 14)):
        V = space(mesh, element)
        ball, *rest, box = (
            best_seconds(lambda V=V, kernel=kernel, p=p: nl.NonlocalEnergy(V, kernel, p).matrix(), 2)
            for kernel in (nl.Ball(horizon), *others, nl.Box(horizon))
        )
        work = f"{element}, p = {p}, 64×64×2 triangles, `Ball(4h)`"
        report(work, f"{ball:.2f} s, {ball / unit:.1f} units", f"≤ {target} units", ball <= target * unit)
        report(
            "… the slowest other radial kernel",
            f"{max(rest) / ball:.2f}× `Ball`",
            "≤ 4×",
            max(rest) <= 4 * ball,
        )
        report("… `Box`", f"{box / ball:.1f}× `Ball`")

    nl.NonlocalEnergy(space(irregular_cube(100)[0], "P0"), nl.Ball(1.0))
    mesh, edge = irregular_cube(55_000)
    seconds = best_seconds(lambda: nl.NonlocalEnergy(space(mesh, "P0"), nl.Ball(1.5 * edge)).matrix(), 1)
    cells = mesh.topology.index_map(3).size_global
    report(
        f"P0, p = 1, {cells:,} tetrahedra, δ = 1.5 mean edges", f"{seconds:.1f} s", "≤ 60 s", seconds <= 60
    )


def primal_dual_seconds(picture: np.ndarray, alpha: float, tau: float, minimum: float) -> float:
    """pyproximal on the same energy, until it is within 1e-6 of the minimum. Checking that is not timed."""
    straight, diagonal = 2 / 3, 1 / 6  # the paper's weights for Ball(1), over K
    a, b, every = slice(1, None), slice(None, -1), slice(None)
    pairs = [((a, every), (b, every)), ((every, a), (every, b)), ((a, a), (b, b)), ((a, b), (b, a))]

    def differences(x: np.ndarray) -> np.ndarray:
        u, out = x.reshape(picture.shape), np.zeros((4, *picture.shape))
        for k, (here, there) in enumerate(pairs):
            np.subtract(u[here], u[there], out=out[k][here])
        return out.ravel()

    def adjoint(y: np.ndarray) -> np.ndarray:
        out = np.zeros(picture.shape)
        for part, (here, there) in zip(y.reshape(4, *picture.shape), pairs, strict=True):
            out[here] += part[here]
            out[there] -= part[here]
        return out.ravel()

    bounds = alpha * np.repeat([straight, straight, diagonal, diagonal], picture.size)
    data = picture.ravel()
    operator = pylops.FunctionOperator(differences, adjoint, bounds.size, data.size)
    terms = pyproximal.L2(b=data), pyproximal.L1(sigma=bounds)
    terms[1].proxdual = lambda y, _: np.clip(y, -bounds, bounds)

    def run(steps: int, **options: object) -> None:
        solve = pyproximal.optimization.primaldual.PrimalDual
        solve(*terms, operator, data.copy(), tau=tau, mu=1 / (12 * tau), niter=steps, **options)

    energies = []

    def check(x: np.ndarray) -> None:
        energies.append(np.sum((x - data) ** 2) / 2 + bounds @ np.abs(differences(x)))
        if energies[-1] <= minimum * (1 + 1e-6):
            raise StopIteration

    try:
        run(20_000, callback=check)
    except StopIteration:
        return best_seconds(lambda: run(len(energies)), 1)
    raise RuntimeError("pyproximal did not reach the minimum")


def solvers() -> None:
    picture = noisy_camera()
    for alpha, tau in ((0.1, 0.025), (0.5, 0.008)):
        minimum = nl.denoise(picture, alpha, rtol=1e-9, full_output=True).energy
        ours = best_seconds(lambda alpha=alpha: nl.denoise(picture, alpha))
        peer = primal_dual_seconds(picture, alpha, tau, minimum)
        measured = f"{ours:.2f} s, {peer / ours:.0f}× faster than pyproximal's {peer:.1f} s"
        report(f"512² picture, α = {alpha}, certified 1e-6", measured, "≥ 4×", peer >= 4 * ours)

    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=1000), 1000) + rng.normal(0, 0.3, 10**6)
    ours, peer = (
        best_seconds(lambda run=run: run(signal, 1.0), 7) for run in (nl.denoise, TVDCondat2013.tvd_2013)
    )
    measured = f"{1e3 * ours:.0f} ms, {ours / peer:.1f}× `tvdcondat2013`'s {1e3 * peer:.0f} ms"
    report("1D, 10⁶ samples, exact and certified", measured, "≤ 3×", ours <= 3 * peer)

    counts = []
    for n in (64, 128, 256, 512):
        V = space(jittered_square(n), "P1")
        counts.append(
            nl.minimize(nl.NonlocalEnergy(V, nl.Ball(2 / n), 2), noisy_disc(V), 0.01).linear_iterations
        )
    flat = max(counts) <= 1.5 * min(counts)
    report("P1, p = 2, δ = 2h, 64² to 512²", f"{', '.join(map(str, counts))} Krylov iterations", "flat", flat)


if __name__ == "__main__":
    heading("Speed")
    assembly()
    solvers()
