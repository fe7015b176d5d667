"""The standard deviation of white noise on the dofs, from the data alone."""

import math

from mpi4py import MPI

import numpy as np
from scipy import sparse, special

from fe_nonlocal._assembly.terms import Terms


def estimate_noise(terms: Terms, data: np.ndarray, weights: np.ndarray | None) -> float:
    """The median size of each value's departure from its neighbours, which edges hardly affect."""
    comm, rows = terms.layout.comm, terms.rows
    present = np.ones(terms.layout.owned, dtype=bool) if weights is None else weights > 0
    complete = np.isfinite(terms.apply(np.where(present, 0.0, np.nan))).all(axis=1)
    laplacian = terms.gram((complete * rows.weights)[:, None, None] * np.eye(rows.coefficients.shape[1]))
    starts, columns, entries = laplacian.getValuesCSR()
    norms = np.sqrt(
        sparse.csr_array((entries**2, columns, starts), shape=(len(present), laplacian.size[1])).sum(axis=1)
    )
    usable = norms > 0
    departures = [
        (laplacian @ terms.layout.vector(channel)).array[usable] / norms[usable] for channel in data
    ]
    if not comm.allreduce(int(usable.sum())):
        raise ValueError("too few neighbouring values to estimate the noise from: give sigma or alpha")
    return _median(comm, np.abs(np.concatenate(departures))) / float(special.ndtri(0.75))


def _median(comm: MPI.Comm, values: np.ndarray) -> float:
    """By bisection, so that no rank needs all values."""
    values, half = np.sort(values), comm.allreduce(len(values)) / 2
    high = comm.allreduce(float(values.max(initial=0)), MPI.MAX)
    low = 1e-12 * high
    if comm.allreduce(int(np.searchsorted(values, low, side="right"))) >= half:
        return 0.0
    for _ in range(24):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (
            (middle, high) if comm.allreduce(int(np.searchsorted(values, middle))) < half else (low, middle)
        )
    return high
