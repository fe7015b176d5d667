"""The dual of the p = 1 problem, for TAO's own bound-constrained solvers.

With y = bound·s it is: minimize ½ u·Mu over |s| ≤ 1, where Mu = Mf − Bᵀy.
"""

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._solvers.fidelity import dot
from fe_nonlocal._solvers.problem import Certificate
from fe_nonlocal._solvers.smooth import Smooth


class DualObjective:
    def __init__(self, smooth: Smooth) -> None:
        self.smooth, self.problem, self.terms = smooth, smooth.problem, smooth.terms
        fidelity = self.problem.fidelity
        plain = fidelity.is_plain and self.problem.lower is None
        if not plain or self.terms.rows.coefficients.shape[1] > 1:
            raise ValueError(
                "for p = 1, TAO's own types solve a dual in a box, which does not exist with weights, "
                "bounds, a forward operator or LocalEnergy on P1 in 2D and 3D: leave tao_type unset"
            )
        # Scaling by the root of the bound evens out the curvature.
        self.scaling = np.sqrt(smooth.weights)[:, None]
        self.mass_solver = None
        if fidelity.mass.consistent is not None:
            self.mass_solver = PETSc.KSP().create(self.problem.comm)
            self.mass_solver.setOperators(fidelity.mass.consistent.matrix)
            self.mass_solver.setType("cg")
            self.mass_solver.getPC().setType("jacobi")
            self.mass_solver.setTolerances(rtol=1e-13)

    def attach(self, tao: PETSc.TAO) -> None:
        comm, count = self.problem.comm, len(self.scaling)
        upper = PETSc.Vec().createWithArray(self.scaling.ravel().copy(), size=(count, None), comm=comm)
        hessian = PETSc.Mat().createPython((upper.getSizes(),) * 2, self, comm=comm)
        tao.setSolution(0 * upper)
        tao.setVariableBounds(-upper, upper)
        tao.setObjectiveGradient(self._objective, upper.duplicate())
        tao.setHessian(lambda *_: None, hessian, hessian)

    def _displacement(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bᵀy and M⁻¹Bᵀy."""
        pull, layout = self.terms.adjoint(self.scaling * x[:, None]), self.terms.layout
        if self.mass_solver is None:
            return pull, pull / self.problem.fidelity.mass.lumped
        solution = layout.vector()
        self.mass_solver.solve(layout.vector(pull), solution)
        return pull, solution.array.copy()

    def _objective(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        data = self.problem.fidelity.data[0]
        pull, displacement = self._displacement(x.array_r)
        gradient.array[:] = (self.scaling * self.terms.apply(displacement - data)).ravel()
        return dot(self.problem.comm, pull, displacement / 2 - data)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = (self.scaling * self.terms.apply(self._displacement(x.array_r)[1])).ravel()

    def certify(self, x: np.ndarray) -> Certificate:
        x = np.clip(x, -self.scaling[:, 0], self.scaling[:, 0])
        pull, displacement = self._displacement(x)
        return self.smooth.certify(self.problem.fidelity.data - displacement, self.scaling * x[:, None], pull)
