"""Restoring a picture, volume or signal, or a series of them. Rank 0 reads and writes; all ranks solve."""

import argparse
import statistics
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fe_nonlocal._cli import console
from fe_nonlocal._cli.array_masks import Masks, read_masks
from fe_nonlocal._cli.horizons import signal_horizon
from fe_nonlocal._cli.inputs import open_array
from fe_nonlocal._cli.plot import array_panels
from fe_nonlocal._cli.psf import load_psf
from fe_nonlocal._cli.spacing import listed
from fe_nonlocal._cli.uneven_signal import can_be_uneven, solve_uneven
from fe_nonlocal._formats.arrays import ArrayFile, check_array_output, rounds_to_input, write_array
from fe_nonlocal._formats.atomic import check_writable
from fe_nonlocal._imaging.arguments import Picture, array_horizon
from fe_nonlocal._imaging.array_problem import ArrayProblem
from fe_nonlocal._kernels import Kernel
from fe_nonlocal._parallel import failing_together, on_root
from fe_nonlocal._plotting import plot
from fe_nonlocal._progress import tracked
from fe_nonlocal._solvers.result import Monitor, Result

_TUNED_FRAMES = 3  # the first, middle and last of a series: their median α passes over one that is unusual
_ALPHA_FOR_OUTLIERS = 0.6  # in pixels: with l1, single ones go and larger features stay


class ArrayJob:
    """Making one reads the inputs and checks the output, which must be none of `sources`."""

    def __init__(self, args: argparse.Namespace, sources: list[Path], comm: MPI.Comm) -> None:
        if args.step is not None:
            raise ValueError(
                f"--step does not apply to {args.input}: all time points of an array are restored"
            )
        self.args = args
        self.comm = comm
        with failing_together(comm):
            if comm.rank == 0:
                self.file = open_array(
                    args.input, args, every_frame=True, takes_positions=can_be_uneven(args)
                )
                check_array_output(args.output, self.file)
                check_writable(args.output, inputs=sources)
                self.masks = read_masks(self.file, args.mask, args.domain, has_domain_option=args.psf is None)
                self.psf = None if args.psf is None else load_psf(args.psf, self.file)
        if comm.size > 1:
            self._broadcast()

    def _broadcast(self) -> None:
        if self.comm.rank == 0:
            # Only the writer needs the format's details, and they may not pickle.
            file = self.file
            bare = ArrayFile(
                file.values, file.channel_axis, file.spacing, frames=file.frames, positions=file.positions
            )
            self.comm.bcast((bare, self.masks, self.psf))
        else:
            self.file, self.masks, self.psf = self.comm.bcast(None)

    @property
    def description(self) -> str:
        file = self.file
        known, inside = self.masks
        text = "" if file.frames is None else f"{file.frames.size} {file.frames.noun} of "
        text += " x ".join(map(str, file.spatial_shape))
        text += " " + ("samples", "pixels", "voxels")[len(file.spatial_shape) - 1]
        if file.positions is not None:
            text += " at uneven x"
        if file.spacing is not None:
            text += f" of size {listed(file.spacing)}"
        if file.channel_axis is not None:
            text += f", {file.values.shape[-1]} channels"
        if inside is not None:
            text += f", {np.count_nonzero(~inside):,} left as they are"
        if known is not None:
            text += f", {np.count_nonzero(~known if inside is None else ~known & inside):,} missing"
        return text

    def default_horizon(self) -> float:
        if self.file.positions is not None:
            return signal_horizon(self.file.positions)
        return array_horizon(self.file.spatial_shape, self.file.spacing)

    def solve(self, kernel: Kernel, monitor: Monitor) -> Result:
        if self.file.frames is not None:
            return self._solve_series(kernel, monitor)
        if self.file.positions is not None:
            console.notice(
                f"{self.args.input}: its x column is uneven, and is followed, with lengths in mean steps, so "
                "crowded samples count less; --spacing 1 takes the rows as even, as a logarithmic axis needs"
            )
            return solve_uneven(self.comm, self.file, self.masks, kernel, self.args, monitor)
        problem = self._problem((), kernel, monitor)
        result = problem.solve(self.args.alpha, self.args.sigma, self.args.debias)
        self._describe_noise(problem.noise_traits, problem.has_outliers)
        return replace(result, u=self._with_outside(result.u))

    def _solve_series(self, kernel: Kernel, monitor: Monitor) -> Result:
        """The frames do not interact, so their energies and gaps add up."""
        frames = self.file.frames
        assert frames is not None
        console.notice(f"{self.args.input}: its {frames.noun} are restored one by one, with one alpha")
        indices = [index for index in np.ndindex(frames.shape) if self._has_data(index)]
        if len(indices) < frames.size:
            console.notice(f"{frames.size - len(indices)} of them have no data, and are left as they are")
        alpha = self.args.alpha
        sigma = None
        if alpha is None or self.args.debias:
            chosen, sigma = self._common_alpha(indices, kernel, monitor)
            alpha = chosen if alpha is None else alpha

        restored = self.file.values.copy()
        results = []
        for index in tracked(indices, "frames", len(indices)):
            result = self._problem(index, kernel, monitor).solve(alpha, sigma, self.args.debias)
            restored[index] = result.u
            results.append(replace(result, u=restored[index]))
        return replace(
            max(results, key=lambda result: (not result.converged, result.residual)),
            u=self._with_outside(restored),
            energy=sum(result.energy for result in results),
            gap=sum(result.gap for result in results),
            misfit=sum(result.misfit for result in results),
            regularizer=sum(result.regularizer for result in results),
            sigma=sigma,
        )

    def _common_alpha(
        self, indices: list[tuple[int, ...]], kernel: Kernel, monitor: Monitor
    ) -> tuple[float, float]:
        """α and σ. Frames without noise, such as blank ones, have no say."""
        tuned = np.unique(np.linspace(0, len(indices) - 1, _TUNED_FRAMES).round().astype(int))
        choices = []
        traits: list[str] = []
        has_outliers = False
        for number in tuned:
            problem = self._problem(indices[number], kernel, monitor)
            alpha, sigma = problem.choose_alpha(self.args.sigma)
            if sigma > 0:
                choices.append((alpha, sigma))
                traits = traits or problem.noise_traits
            has_outliers |= problem.has_outliers
        self._describe_noise(traits, has_outliers)
        alphas, sigmas = zip(*choices or [(0.0, 0.0)], strict=True)
        return statistics.median(alphas), statistics.median(sigmas)

    def _describe_noise(self, traits: list[str], has_outliers: bool) -> None:
        if traits:
            console.notice(
                f"the noise {' and '.join(traits)}; alpha allows for that, and sigma is its mean size"
            )
        if has_outliers:
            alpha = _ALPHA_FOR_OUTLIERS * min(self.file.spacing or [1.0])
            console.notice(
                f"the noise looks like salt and pepper; --fidelity l1 --alpha {alpha:.2g} removes that"
            )

    def _masks_of(self, index: tuple[int, ...]) -> Masks:
        return Masks(*(None if flags is None else flags[index] for flags in self.masks))

    def _has_data(self, index: tuple[int, ...]) -> bool:
        return bool(_has_value(self._masks_of(index)).any())

    def _problem(self, index: tuple[int, ...], kernel: Kernel, monitor: Monitor) -> ArrayProblem:
        file = self.file
        masks = self._masks_of(index)
        known, inside = masks
        if (
            self.psf is not None and inside is not None
        ):  # A blur reaches across no-data, which is then missing.
            known = _has_value(masks)
            inside = None
        args = self.args
        picture = Picture(file.values[index], file.channel_axis, known, file.spacing, inside, args.bounds)
        return ArrayProblem(
            self.comm, picture, self.psf, kernel, args.p, args.fidelity, args.rtol, monitor, args.boundary
        )

    def _with_outside(self, restored: np.ndarray) -> np.ndarray:
        inside = self.masks.inside
        if inside is not None:
            restored[~inside] = self.file.values[~inside]
        return restored

    def equals_input(self, result: Result) -> bool:
        return on_root(self.comm, lambda: rounds_to_input(self.args.output, result.u, self.file))

    def write(self, result: Result) -> None:
        on_root(self.comm, lambda: write_array(self.args.output, result.u, self.file))

    def draw(self, result: Result) -> None:
        data = self.file.values.copy()
        if self.masks.known is not None:
            data[~self.masks.known] = np.nan
        frames = self.file.frames
        last = 0 if frames is None else frames.size - 1
        which = "" if frames is None else f", last of {frames.size} {frames.noun}"
        panels = array_panels(f"data{which}", replace(self.file, values=data).frame(last))
        panels |= array_panels("result", replace(self.file, values=result.u).frame(last))
        plot(panels, self.args.plot, channel_axis=-1, spacing=self.file.spacing, comm=self.comm)


def _has_value(masks: Masks) -> np.ndarray:
    """True for the pixels that are both known and inside."""
    known, inside = (np.True_ if flags is None else flags for flags in masks)
    return np.asarray(known & inside)
