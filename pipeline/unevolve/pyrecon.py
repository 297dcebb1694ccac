"""The field-level fit behind the interface of pyrecon (github.com/cosmodesi/pyrecon)."""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.fft import next_fast_len

from unevolve.bao.fit import fit_points
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError, suggest
from unevolve.io.sky.coordinates import angles, directions
from unevolve.launch.mpi import world
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.paint.points import paint_points
from unevolve.parallel import together
from unevolve.shifts.displacement import Displacement, LineOfSight
from unevolve.shifts.fitted import fitted_displacement

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LOG = logging.getLogger(__name__)
#: pyrecon's options that tune its own solvers, and mean nothing to the fit.
_UNUSED = (
    "nthreads", "fft_engine", "fft_plan", "fft_wisdom", "save_fft_wisdom", "decomposition",
    "smoothing_radius", "ran_min", "threshold_randoms", "check", "method",
    "niterations", "jacobi_damping_factor", "jacobi_niterations", "vcycle_niterations",
)  # fmt: skip
#: In Mpc/h, where neither `nmesh` nor `cellsize` is given.
_CELL = 6.5
#: Stands for the argument of this name that the constructor was given.
_SAME: Any = object()


class FieldLevelReconstruction:
    """Takes the place of pyrecon's `IterativeFFTReconstruction`, and of its other classes.

    The displacement is that of the most probable initial field. The prior is the default cosmology's power
    without BAO. Lengths are in Mpc/h. Under MPI all ranks make every call together.

    Args:
        f: The growth rate; 0 in real space.
        bias: The linear bias.
        los: None or "local", for an observer at the origin; or "x", "y", "z", or a vector along one of them.
        nmesh: The cells along each axis. By default they follow from `cellsize`.
        boxsize: The sides of the box. By default, `boxpad` times the extent of the positions.
        boxcenter: Its centre. By default, that of the positions.
        cellsize: The side of a cell, 6.5 by default. Smaller cells cost more and gain about 1%.
        boxpad: See `boxsize`.
        wrap: Whether positions are wrapped into the box. Otherwise one outside it is an error.
        data_positions: If given, the data are assigned and the fit is run at once.
        randoms_positions: The randoms for that.
        data_weights: The weights of `data_positions`.
        randoms_weights: The weights of `randoms_positions`.
        positions: Further positions that the box must hold.
        position_type: "pos" for an array [n, 3]; "xyz" for [3, n]; "rdd" for RA, Dec in degrees and distance.
        resampler: Only "cic".
        dtype: "f4" or "f8", the precision of the fit. Shifts have that of their positions.
        mpiroot: The rank that holds all positions and gets all results. By default each rank has its own.
        mpicomm: The ranks. By default, all.
        redshift: Sets the amplitude of the prior. By default, that at which the growth rate is `f`.
        **options: pyrecon's options for threads, transforms, smoothing and iterations. They have no effect.

    Examples:
        >>> from unevolve.pyrecon import FieldLevelReconstruction
        >>> galaxies = np.random.default_rng(1).uniform(0, 200, (2000, 3))
        >>> recon = FieldLevelReconstruction(0.75, 2.0, "z", nmesh=16, boxsize=200, boxcenter=100, wrap=True)
        >>> recon.assign_data(galaxies)
        >>> recon.set_density_contrast()
        >>> recon.run()
        >>> recon.read_shifted_positions(galaxies).shape
        (2000, 3)
    """

    def __init__(
        self,
        f: float | None = None,
        bias: float | None = None,
        los: Any = None,
        nmesh: Any = None,
        boxsize: Any = None,
        boxcenter: Any = None,
        cellsize: Any = None,
        boxpad: float = 1.5,
        wrap: bool = False,
        data_positions: Any = None,
        randoms_positions: Any = None,
        data_weights: Any = None,
        randoms_weights: Any = None,
        positions: Any = None,
        position_type: str = "pos",
        resampler: str = "cic",
        dtype: Any = "f4",
        mpiroot: int | None = None,
        mpicomm: Intracomm | None = None,
        redshift: float | None = None,
        **options: Any,
    ) -> None:
        _ignore(options)
        if resampler != "cic":
            raise InputError(
                f"resampler is {resampler!r}, and the fit models only 'cic': remove the argument"
            )
        self.mpicomm, self.mpiroot = world.start(mpicomm), mpiroot
        self.position_type, self.wrap = position_type, bool(wrap)
        self.f, self.bias, self.redshift = f, bias, redshift
        self.set_los(los)
        given = [self._cartesian(each) for each in (positions, data_positions, randoms_positions)]
        self._set_box(np.concatenate(given), nmesh, boxsize, boxcenter, cellsize, boxpad)
        precision = "single" if np.finfo(dtype or "f4").bits == 32 else "double"
        box = Box(tuple(self.boxsize.tolist()), tuple(self.nmesh.tolist()))
        self._mesh = create_mesh(box, self.mpicomm, precision=precision)
        self._data: list[tuple[np.ndarray, np.ndarray]] = []
        self._randoms: np.ndarray | None = None
        self._displacement: Displacement | None = None

        if self.mpicomm.allreduce(len(given[1])):
            self.assign_data(data_positions, data_weights)
            if self.mpicomm.allreduce(len(given[2])):
                self.assign_randoms(randoms_positions, randoms_weights)
            self.run()

    @property
    def beta(self) -> float:
        """f / b."""
        f, bias = self._cosmo()
        return f / bias

    @property
    def cellsize(self) -> np.ndarray:
        """The sides of a cell."""
        return self.boxsize / self.nmesh

    @property
    def offset(self) -> np.ndarray:
        """The box's first corner."""
        return self.boxcenter - self.boxsize / 2

    @property
    def has_randoms(self) -> bool:
        """Whether any have been assigned. Without them the box is taken to be periodic and uniform."""
        return self._randoms is not None

    def set_cosmo(self, f: float | None = None, bias: float | None = None, beta: float | None = None) -> None:
        """Change the growth rate or the bias for the next `run`. `beta` sets f to β b."""
        self.bias = self.bias if bias is None else bias
        self.f = self.f if f is None else f
        if beta is not None and self.bias is not None:
            self.f = beta * self.bias

    def set_los(self, los: Any = None) -> None:
        """Change the line of sight for the next `run`."""
        self.los: np.ndarray | None = None
        if los is None or (isinstance(los, str) and los == "local"):
            return
        axes = {name: vector for i, vector in enumerate(np.eye(3)) for name in (i, "xyz"[i])}
        vector = np.asarray(los if np.ndim(los) else axes.get(los, ()), float)
        if vector.shape != (3,) or np.count_nonzero(vector) != 1:
            raise InputError(
                f"los is {los!r}: give None or 'local', or 'x', 'y', 'z' or a vector along one of those; "
                "for another direction, rotate the positions"
            )
        self.los = vector / np.linalg.norm(vector)

    def assign_data(
        self, positions: Any, weights: Any = None, *, position_type: str = _SAME, mpiroot: int | None = _SAME
    ) -> None:
        """Add galaxies. They are kept in memory, as the fit weighs each by its neighbours."""
        self._data.append(self._weighted(positions, weights, position_type, mpiroot))

    def assign_randoms(
        self, positions: Any, weights: Any = None, *, position_type: str = _SAME, mpiroot: int | None = _SAME
    ) -> None:
        """Add randoms, which are painted and forgotten."""
        points, weights = self._weighted(positions, weights, position_type, mpiroot)
        painted = paint_points(self._mesh, points - self.offset, weights)
        self._randoms = painted if self._randoms is None else self._randoms + painted

    def set_density_contrast(self, ran_min: Any = None, smoothing_radius: Any = None, **options: Any) -> None:
        """Does nothing: the fit takes the counts as they are, and its prior does the work of a smoothing."""
        _ignore(options | {"smoothing_radius": smoothing_radius})

    def run(self, niterations: Any = None, **options: Any) -> None:
        """Fit the initial field, and find its displacement."""
        _ignore(options)
        f, bias = self._cosmo()
        if not self.mpicomm.allreduce(sum(weights.sum() for _, weights in self._data)):
            raise InputError("there are no galaxies to fit: call assign_data before run")
        points, weights = map(np.concatenate, zip(*self._data, strict=True))
        origin = tuple(self.offset.tolist())
        fitted = fit_points(
            self._mesh,
            points - self.offset,
            weights,
            self._randoms,
            bias=bias,
            growth_rate=f,
            redshift=_redshift_of(f) if self.redshift is None else self.redshift,
            axis=2 if self.los is None else int(np.flatnonzero(self.los)[0]),
            origin=origin if self.los is None else None,
        )
        sight = LineOfSight(None if self.los is None else tuple(self.los.tolist()), origin)
        epoch = fitted.posterior.values.kinematics().epoch
        self._displacement = fitted_displacement(self._mesh, fitted.linear, epoch, sight, f)

    def read_shifts(
        self,
        positions: Any,
        field: str = "disp+rsd",
        *,
        position_type: str = _SAME,
        mpiroot: int | None = _SAME,
    ) -> Any:
        """The displacement at some positions, which is subtracted from them.

        Args:
            positions: As for `assign_data`; or "data", for all that were assigned.
            field: "disp+rsd" for data, and for randoms under RecSym; "disp" for randoms under RecIso; "rsd"
                for the redshift-space term alone.
            position_type: In place of the constructor's.
            mpiroot: In place of the constructor's.

        Returns:
            An array [n, 3], whatever the `position_type`. With `mpiroot`, None on the other ranks.
        """
        shifts = self._shifts(positions, field, position_type, mpiroot)[1]
        return shifts if self._holds(mpiroot) else None

    def read_shifted_positions(
        self,
        positions: Any,
        field: str = "disp+rsd",
        *,
        position_type: str = _SAME,
        mpiroot: int | None = _SAME,
    ) -> Any:
        """The positions less `read_shifts`, in the form of `position_type`, and wrapped if `wrap` is set."""
        points, shifts = self._shifts(positions, field, position_type, mpiroot)
        moved = self._wrapped(points - shifts).astype(shifts.dtype)
        if not self._holds(mpiroot):
            return None
        form = self.position_type if position_type is _SAME else position_type
        if form == "rdd":
            return [*angles(moved), np.linalg.norm(moved, axis=1)]
        return moved.T if form == "xyz" else moved

    def _shifts(
        self, positions: Any, field: str, form: str, root: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        terms = str(field).lower()
        if terms not in (known := ("disp+rsd", "disp", "rsd")):
            raise InputError(f"unknown field {field!r}: choose from {', '.join(known)}")
        if self._displacement is None:
            raise InputError("there is no displacement yet: call run before reading shifts")
        if any(self.mpicomm.allgather(isinstance(positions, str) and positions == "data")):
            points = np.concatenate([points for points, _ in self._data])
            if root is not _SAME and root != self.mpiroot:
                raise InputError(
                    "'data' are read on the ranks that assigned them: remove mpiroot from this call"
                )
        else:
            points = self._inside(self._cartesian(positions, form, root))
        shifts = self._displacement.at(points - self.offset, rsd=terms != "disp")
        if terms == "rsd":
            shifts -= self._displacement.at(points - self.offset, rsd=False)
        return points, shifts.astype(points.dtype)

    def _cosmo(self) -> tuple[float, float]:
        given: tuple[Any, Any] = self.f, self.bias
        with suppress(TypeError, ValueError):
            f, bias = map(float, given)
            if f >= 0 and bias > 0:
                return f, bias
        raise InputError(f"f is {self.f!r} and bias is {self.bias!r}: give two numbers, f ≥ 0 and bias > 0")

    def _holds(self, root: int | None) -> bool:
        """Whether this rank gives positions and gets results."""
        return (self.mpiroot if root is _SAME else root) in (None, self.mpicomm.rank)

    def _cartesian(self, positions: Any, form: str = _SAME, root: int | None = _SAME) -> np.ndarray:
        """This rank's positions as a new array [n, 3], in their own precision."""
        form = self.position_type if form is _SAME else form
        with together(self.mpicomm):
            if form not in ("pos", "xyz", "rdd"):
                raise InputError(f"unknown position_type {form!r}: choose from pos, xyz, rdd")
            values = np.array(
                positions if self._holds(root) and positions is not None else np.empty((0, 3), "f4")
            )
            if values.size and form != "pos":
                values = values.T
            if values.dtype.kind not in "fiu" or (values.size and values.shape[1:] != (3,)):
                wanted = "[n, 3]" if form == "pos" else "[3, n]"
                raise InputError(
                    f"the positions have the shape {np.shape(positions)}, and position_type {form!r} asks "
                    f"for numbers {wanted}"
                )
            if not np.isfinite(values).all():
                raise InputError("some positions are NaN or infinite: remove or mend them")
        values = values.reshape(-1, 3).astype(np.result_type(values.dtype.newbyteorder("="), "f4"))
        return directions(values[:, 0], values[:, 1]) * values[:, 2:] if form == "rdd" else values

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        return (
            ((points - self.offset) % self.boxsize + self.offset).astype(points.dtype)
            if self.wrap
            else points
        )

    def _inside(self, points: np.ndarray) -> np.ndarray:
        with together(self.mpicomm):
            if not self.wrap and np.any(np.abs(points - self.boxcenter) > self.boxsize * (0.5 + 1e-7)):
                raise InputError(
                    f"some positions are outside the box, {self.offset} to {self.offset + self.boxsize}: "
                    "enlarge it, or for a periodic box set wrap=True"
                )
        return self._wrapped(points)

    def _weighted(
        self, positions: Any, weights: Any, form: str, root: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        points = self._inside(self._cartesian(positions, form, root))
        weights = (
            np.array(weights, float) if self._holds(root) and weights is not None else np.ones(len(points))
        )
        with together(self.mpicomm):
            if weights.shape != (len(points),) or not np.all(np.isfinite(weights) & (weights >= 0)):
                raise InputError(f"the weights must be {len(points)} finite numbers, none of them negative")
        return points, weights

    def _set_box(self, points: np.ndarray, nmesh: Any, size: Any, centre: Any, cell: Any, pad: float) -> None:
        low = np.min(self.mpicomm.allgather(points.min(axis=0, initial=np.inf)), axis=0).astype(float)
        high = np.max(self.mpicomm.allgather(points.max(axis=0, initial=-np.inf)), axis=0).astype(float)
        if size is None and nmesh is not None and cell is not None:
            size = np.multiply(nmesh, cell)
        if (size is None or centre is None) and not np.all(high > low):
            raise InputError(
                "the box is not known: give boxsize and boxcenter, or positions that it must hold"
            )
        self.boxcenter = np.full(3, (low + high) / 2 if centre is None else centre, float)
        self.boxsize = np.full(3, pad * (high - low) if size is None else size, float)
        cell = np.full(3, _CELL if cell is None else cell, float)
        if not np.all((self.boxsize > 0) & (cell > 0)):
            raise InputError(f"boxsize is {self.boxsize} and cellsize is {cell}: both must be positive")
        self.nmesh = np.full(3, np.ceil(self.boxsize / cell - 1e-6) if nmesh is None else nmesh).astype(int)
        if self.nmesh.min() < 4:
            raise InputError(f"nmesh is {self.nmesh}: the fit needs at least 4 cells along each axis")
        if nmesh is None:
            self.nmesh = np.array([next_fast_len(side) for side in self.nmesh.tolist()])
            self.boxsize = self.nmesh * cell if size is None else self.boxsize


def _ignore(options: dict[str, Any]) -> None:
    for name in options.keys() - _UNUSED:
        raise InputError(f"unknown argument {name!r}: {suggest(name, _UNUSED)}")
    if options.get("smoothing_radius") is not None:
        _LOG.info("smoothing_radius is not used: the fit's prior decides how much of each mode is kept.")


def _redshift_of(growth_rate: float) -> float:
    """Where the default cosmology has this growth rate. In real space it is unknown, and 0.5 is taken."""
    redshifts, cosmology = np.linspace(0, 3, 61), Cosmology()
    return (
        float(np.interp(growth_rate, cosmology.growth_rate(1 / (1 + redshifts)), redshifts))
        if growth_rate
        else 0.5
    )
