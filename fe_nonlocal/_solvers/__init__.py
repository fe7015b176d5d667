"""Minimization through PETSc, with certificates."""
