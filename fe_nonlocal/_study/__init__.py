"""The Γ-convergence study.

All ranks assemble and solve. Rank 0 alone makes the meshes and the data and measures the errors, on plain
arrays, so that these do not depend on the number of ranks.
"""
