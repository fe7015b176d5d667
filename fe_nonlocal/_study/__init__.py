"""The Γ-convergence study.

A `study.Study` names its data (`problems`, `sources`), and `plan` turns it into a list of solves. `run` goes
through them. The `recorder` resumes or does each (`solving`), has `comparison` measure the errors, and passes
all that to `output`.

Every rank makes, solves on and measures its own cells. `discretization` numbers the cells and adds up the
integrals in ways that do not depend on the number of ranks.
"""
