"""The convolution with the far kernel, on a grid of B-splines that the ranks share in slabs."""

import functools

from mpi4py import MPI

import numpy as np
from scipy import fft

from fe_nonlocal._kernels.splitting import NearKernel, squared_distances
from fe_nonlocal._threads import thread_count

_ALIASES = np.arange(-8, 9)  # a spline's transform falls so quickly that more add nothing


def margin(order: int) -> int:
    """The extra padding of the FFT, in steps of the grid.

    Made periodic, the kernel has a kink at half the period. Dividing by the Gram matrix spreads that so far.
    """
    return order**2 // 4


class SplineConvolution:
    """The matrix T with far kernel(x − y) ≈ Σ Bᵢ(x) Tᵢⱼ Bⱼ(y), for splines of an order. Collective.

    It is the convolution with the kernel's samples, divided by the Gram matrix of the splines.

    Attributes:
        slab: the shape of this rank's part of the grid, which is cut along the first axis.
    """

    def __init__(
        self, comm: MPI.Comm, kernel: NearKernel, shape: np.ndarray, spacing: float, order: int
    ) -> None:
        self._comm = comm
        self._shape = shape.tolist()
        self.slab = (len(np.array_split(range(shape[0]), comm.size)[comm.rank]), *self._shape[1:])
        halves = [fft.next_fast_len(side + margin(order), real=True) for side in self._shape]
        self._periods = [2 * half for half in halves]
        steps = [np.arange(half + 1) for half in halves]
        grams = [
            (np.sinc(step[:, None] / (2 * step[-1]) + _ALIASES) ** (2 * order)).sum(axis=1) for step in steps
        ]
        self._even_symbol = fft.dctn(kernel.far_part(squared_distances(spacing, steps)), type=1)
        self._even_symbol /= functools.reduce(np.multiply.outer, grams)

        frequencies = [np.r_[0:half, half:0:-1] for half in halves]
        if len(halves) > 1:
            frequencies[-1] = steps[-1]  # the transform along this axis is real
        columns = self._even_symbol[np.ix_(steps[0], *frequencies[1:])].reshape(halves[0] + 1, -1)
        self._symbol = np.array_split(columns, comm.size, axis=1)[comm.rank][frequencies[0]]

    def entries(self) -> np.ndarray:
        """Tᵢⱼ for each offset i − j ≥ 0."""
        return fft.idctn(self._even_symbol, type=1)

    def __call__(self, slab: np.ndarray) -> np.ndarray:
        """One axis is padded at a time, which spares the transforms of lines of zeros."""
        last = slab.ndim - 1
        with fft.set_workers(thread_count()):
            for axis in range(last, 0, -1):
                slab = (fft.rfft if axis == last else fft.fft)(slab, self._periods[axis], axis)
            columns = self._exchanged(slab.reshape(len(slab), np.prod(slab.shape[1:], dtype=int)), cut=1)
            columns = fft.fft(columns, self._periods[0], axis=0)
            columns *= self._symbol
            columns = fft.ifft(columns, axis=0, overwrite_x=True)[: self._shape[0]]
            slab = self._exchanged(columns, cut=0).reshape(slab.shape)
            for axis in range(1, last + 1):
                slab = (fft.irfft if axis == last else fft.ifft)(slab, self._periods[axis], axis)
                slab = slab[(slice(None),) * axis + (slice(self._shape[axis]),)]
        return slab.real

    def _exchanged(self, part: np.ndarray, cut: int) -> np.ndarray:
        """From a matrix that the ranks share along one axis, to the same one cut along the other."""
        if self._comm.size == 1:
            return part
        return np.concatenate(self._comm.alltoall(np.array_split(part, self._comm.size, cut)), 1 - cut)
