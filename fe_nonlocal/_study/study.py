"""What a study is, and the default ones."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal

from dolfinx.mesh import Mesh

from fe_nonlocal._checks import number, refuse_field
from fe_nonlocal._kernels import Fractional
from fe_nonlocal._study import objects
from fe_nonlocal._study.kernels import FRACTIONAL, KernelFamily, level_kernels
from fe_nonlocal._study.objects import FilePath, GivenFunction, is_path, mesh_of

PROBLEM_NAMES = ("cosine", "cone", "disc", "ball", "noisy")
QUADRATURES = ("cells", "vertices")
ELEMENTS = ("P0", "P1")
REFERENCES = ("auto", "local", "finest")
# Those of P1 in 2D. The counter-example shares them, so that the plot compares the two on the same cone.
PLANAR_LEVELS = (8, 13, 23, 38, 64)
DEFAULT_DIM = 2
_BOUNDS: dict[str, dict[str, float]] = {
    "p": {"at_least": 1},
    "exponent": {},
    "coupling": {"at_least": 0},
    "ratio": {"above": 0},
    "alpha": {"above": 0},
    "rtol": {"above": 0},
}


@dataclass(frozen=True, kw_only=True)
class Study:
    """Nonlocal minimizers for shrinking horizons, and the limit to compare them with.

    What is left as None is chosen to suit the rest. Each argument is kept as an attribute. Making a
    study of a Mesh or Function is collective on its ranks, and their values count as of each run.

    Args:
        name: names the study in tables and files.
        problem: the built-in data: "cosine", "cone", "disc", "ball" (the disc in 3D) or "noisy".
        dim: 1, 2 or 3.
        element: "P0" or "P1".
        p: the exponent.
        kernel: "ball", "box", "tent", "gaussian" or "power"; or "fractional", for the limit s → 1.
            Or a kernel, whose horizon or s each level replaces, or a function δ ↦ kernel.
        exponent: that of the power kernel.
        n: the levels. The horizon is δ = 1/n of the domain's longest side. For the fractional kernel,
            δ stands for 1 − s.
        coupling: q in h ∝ δ^q. With 0 the mesh is fixed, and with 1 δ/h is; P0 and the rule "vertices"
            need more than 1.
        ratio: δ/h on the first level.
        alpha: α.
        mesh: a Mesh or a mesh file, refined uniformly, in place of the built-in meshes.
        data: a mesh file with a field, or a picture, volume or signal, in place of `problem`. Or a
            scalar Function, on its own mesh unless `mesh` is given. Or a function of x as for `interpolate`,
            on `mesh` or else on the unit box.
        field: the field or column of the file `data`.
        reference: "local" for `LocalEnergy` on a fine mesh, "finest" for the last level, or "auto" for the
            exact solution where it is known, and else the one of those two that suits.
        rtol: as in `minimize`.
        levels: how many levels to solve: the first of `n`, or further ones that continue it geometrically.
        exact: the minimizer of the local problem for this α and p, as a Function or a function of x.
        quadrature: "cells" or "vertices", as in `NonlocalEnergy`.

    Raises:
        ValueError: if a name is unknown, a number is out of range, a mesh or function cannot be used, or the
            arguments contradict each other.
        TypeError: if an argument has the wrong type.
    """

    name: str = "custom"
    problem: str | None = None
    dim: int | None = None
    element: str | None = None
    p: float = 1.0
    kernel: KernelFamily = "ball"
    exponent: float | None = None
    n: Sequence[int] | None = None
    coupling: float | None = None
    ratio: float | None = None
    alpha: float | None = None
    mesh: FilePath | Mesh | None = None
    data: FilePath | GivenFunction | None = None
    field: str | None = None
    reference: str = "auto"
    rtol: float = 1e-6
    levels: int | None = None
    exact: GivenFunction | None = None
    quadrature: Literal["cells", "vertices"] = "cells"

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and re.fullmatch(r"\w[\w.=+-]*", self.name)):
            raise ValueError(f"a study's name must suit a file: letters, digits and .=+-_, not {self.name!r}")
        for name in "p", "reference", "rtol", "quadrature":
            if getattr(self, name) is None:
                object.__setattr__(self, name, getattr(Study, name))
        _check_choice("problem", self.problem, PROBLEM_NAMES)
        _check_choice("dim", self.dim, (1, 2, 3))
        _check_choice("element", self.element, ELEMENTS)
        _check_choice("reference", self.reference, REFERENCES)
        _check_choice("quadrature", self.quadrature, QUADRATURES)
        self._check_numbers()
        kernel, _ = level_kernels(self.kernel, self.exponent, (1 / 4, 1 / 8))
        if self.quadrature == "vertices" and (self.element == "P0" or isinstance(kernel, Fractional)):
            raise ValueError('the quadrature "vertices" needs the element P1, and a kernel with a horizon')
        self._check_combination()
        self._check_objects()

    def _check_numbers(self) -> None:
        for name, bound in _BOUNDS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number(name, getattr(self, name), **bound))
        if self.n is not None:
            refuse_field("n", self.n, "whole numbers")
            if not isinstance(self.n, Iterable):
                raise TypeError(f"n must list the levels, as in [4, 8, 16], got {self.n!r}")
            levels = [number("n", n, at_least=1) for n in self.n]
            if not levels or any(n % 1 for n in levels) or any(a >= b for a, b in pairwise(levels)):
                raise ValueError(f"n must be whole numbers in rising order, got {list(self.n)}")
            object.__setattr__(self, "n", tuple(map(int, levels)))
        if self.levels is not None:
            if number("levels", self.levels, at_least=1) % 1:
                raise ValueError(f"levels must be a whole number, got {self.levels}")
            object.__setattr__(self, "levels", int(self.levels))

    def _check_combination(self) -> None:
        if is_path(self.data) and (self.problem is not None or self.mesh is not None):
            raise ValueError("data brings its own mesh and values: give no problem or mesh with it")
        if self.data is not None and self.problem is not None:
            raise ValueError("data takes the place of the built-in problem: give only one of them")
        if self.field is not None and not (is_path(self.data) and isinstance(self.field, str)):
            raise ValueError("a field is a name, and needs the data file that holds it")
        if self.problem == "ball" and self.dim not in (None, 3):
            raise ValueError(f"the ball has 3 dimensions, not {self.dim}")
        if self.exact is not None and self.reference != "auto":
            raise ValueError(f"exact is the reference, so reference cannot be {self.reference!r}")

    def _check_objects(self) -> None:
        if isinstance(self.mesh, Mesh):
            objects.check_mesh("mesh", self.mesh)
        elif not (self.mesh is None or is_path(self.mesh)):
            raise TypeError(f"mesh must be a Mesh or a file's path, got {type(self.mesh).__name__}")
        functions = given_functions(self)
        for name, given in functions.items():
            objects.check_function(name, given, "a file's path, " if name == "data" else "")
        dims = given_dimensions(self)
        if len(set(dims.values())) > 1:
            raise ValueError(f"the dimensions differ: {', '.join(f'{k} is {d}D' for k, d in dims.items())}")
        # The domain of a file is not known before the run, which tries them there.
        if not (is_path(self.mesh) or is_path(self.data)):
            domain = mesh_of(self.mesh) or mesh_of(self.data)
            dim = next((d for name, d in dims.items() if name != "exact"), DEFAULT_DIM)
            if dims.get("exact", dim) != dim:
                raise ValueError(f"exact is {dims['exact']}D, but the study is {dim}D: give dim or mesh")
            for name, given in functions.items():
                objects.probe(name, given, domain, dim)


def given_functions(study: Study) -> dict[str, Any]:
    """`data` and `exact`, unless they are None or a file."""
    given = {"data": None if is_path(study.data) else study.data, "exact": study.exact}
    return {name: each for name, each in given.items() if each is not None}


def given_meshes(study: Study) -> dict[str, Mesh]:
    """By the argument that is one, or a Function on one."""
    return {name: mesh for name in ("mesh", "data", "exact") if (mesh := mesh_of(getattr(study, name)))}


def given_dimensions(study: Study) -> dict[str, int]:
    """By the argument that has it. A file's is not known before the run."""
    dims = {name: mesh.topology.dim for name, mesh in given_meshes(study).items()}
    if study.dim or study.problem == "ball":
        dims["dim" if study.dim else "the ball"] = study.dim or 3
    return dims


def _check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value is not None and not (isinstance(value, str | Integral) and value in choices):
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(map(str, choices))}")


DEFAULT_STUDIES = (
    Study(name="cosine-1d", problem="cosine", dim=1, element="P0"),
    Study(name="disc", problem="disc", element="P0"),
    Study(name="noisy", problem="noisy", element="P1", p=1.5),
    Study(name="cone", problem="cone", element="P1"),
    Study(name="cosine-2d", problem="cosine", element="P1", p=2),
    Study(name="counter-example", problem="cone", element="P0", n=PLANAR_LEVELS, coupling=1, ratio=1),
)
# `--study` also offers these.
FURTHER_STUDIES = (
    Study(name="fractional", problem="cosine", dim=1, p=2, kernel=FRACTIONAL),
    Study(name="cone-3d", problem="cone", dim=3, element="P1"),
)
