"""The physics as a library: the forward model, and χ² with its gradient."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from unevolve.commands.reconstruct import calibration_of, ingest_arrays, ingest_files
from unevolve.config.load import Settings, as_config
from unevolve.errors import InputError
from unevolve.forward.model import Model as ForwardModel
from unevolve.launch.mpi import world
from unevolve.mesh.algebra import product
from unevolve.mesh.fourier import radial
from unevolve.mocks.universe import Stream, Universe
from unevolve.parallel import Intracomm, on_root, together
from unevolve.solve.posterior import Objective
from unevolve.store.schemas import Calibration
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.powers import fiducial_power


class Model:
    """The forward model of a config: from a linear field to noiseless data.

    Fields are arrays indexed [x, y, z]. Under MPI each rank passes and gets its own part, `slices`, and all
    ranks make every call together. Building the model runs the truth solver once, for the transfer function;
    `truth.solver = "model"` leaves that out.

    What `parameters.fit` lists is fitted to the config's data files, as in a run, when the model is first
    called. Without such files, the call needs the linear bias under `[parameters]`.

    Args:
        config: The path of a TOML file, or its sections as nested dictionaries.
        overrides: Strings "section.key=value", as for `--set`.
        comm: The MPI ranks that call this together. By default, all.

    Attributes:
        slices: Where this rank's part of a field lies in the whole mesh.
        shape: The shape of that part. On one rank it is `box.mesh`.

    Examples:
        >>> model = unevolve.Model({"box": {"size": 200.0, "mesh": 8}})
        >>> model(model.draw(seed=1)).shape
        (8, 8, 8)
    """

    def __init__(
        self, config: Settings, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
    ) -> None:
        comm = world.start(comm)
        with world.ending_together(comm):
            settings = on_root(comm, lambda: as_config(config, overrides, for_array=True))
            self._analysis = analysis = Analysis(settings, comm)
            self._fiducial = fiducial_power(analysis.settings.scene.frame, settings.fiducial, comm)
        self.slices: tuple[slice, ...] = analysis.mesh.cells.slices
        self.shape: tuple[int, ...] = analysis.mesh.cells.shape
        if not settings.parameters.fit:
            _ = self._calibration

    @cached_property
    def _calibration(self) -> Calibration:
        analysis = self._analysis
        with world.ending_together(analysis.comm):
            return calibration_of(analysis, ingest_files(analysis) if analysis.settings.fit else None)

    @cached_property
    def _model(self) -> ForwardModel:
        return self._analysis.model(self._calibration)

    def __call__(self, linear: np.ndarray) -> Any:
        """Evolve, smooth and observe a linear field.

        Args:
            linear: The linear overdensity at the data's redshift.

        Returns:
            The overdensity δ, smoothed by `model.smoothing`. With several tracers, a dictionary of them by
                name. A map is repeated along the line of sight.
        """
        analysis = self._analysis
        values = analysis.values.updated(self._calibration["values"]).of_model(analysis.settings.fit)
        modes = self._model(self._modes(linear), values)[0]
        fields = {
            t.name: np.array(analysis.mesh.c2r(m))
            for t, m in zip(analysis.config.tracers, modes, strict=True)
        }
        return fields.get("", fields)

    def draw(self, seed: int) -> np.ndarray:
        """Draw a linear field from the prior, whose power is the fiducial.

        Args:
            seed: The same seed gives the same field on any number of ranks.

        Returns:
            The linear overdensity at the data's redshift.
        """
        mesh, universe = (
            self._analysis.mesh,
            Universe((Stream.TRUTH, seed), self._fiducial, self._analysis.values),
        )
        return np.array(mesh.c2r(universe.linear(mesh)))

    def _modes(self, field: np.ndarray) -> np.ndarray:
        mesh, field = self._analysis.mesh, np.asarray(field)
        with together(mesh.comm):
            if field.shape not in (self.shape, (np.prod(self.shape),)) or field.dtype.kind not in "fiu":
                raise InputError(
                    f"the field is {field.dtype} of shape {field.shape}: give real numbers of the model's "
                    f"shape, {self.shape}, or those flattened"
                )
        return mesh.r2c(np.ascontiguousarray(field.reshape(self.shape), mesh.dtype))


class Posterior:
    """χ² = −2 ln(prior × likelihood) of a linear field, and its gradient, for one set of data.

    What `parameters.fit` lists is first fitted to these data. The prior is the true one at every k, as a
    sampler needs: `model.prior_k_min` only damps the fits of a run and of `reconstruct`.

    Args:
        model: The forward model. Its config also gives the prior, the noise and the mask.
        data: The observed field, as for `reconstruct`. With several tracers, a dictionary by name.

    Attributes:
        parameters: The values of `[parameters]`, with those that were fitted.

    Examples:
        >>> from scipy.optimize import minimize
        >>> model = unevolve.Model({"box": {"size": 200.0, "mesh": 8}, "run": {"precision": "double"}})
        >>> truth = model.draw(seed=1)
        >>> posterior = unevolve.Posterior(model, model(truth))
        >>> best = minimize(posterior.whitened, np.zeros(truth.size), jac=True, method="L-BFGS-B")
        >>> found = posterior.linear(best.x)
        >>> bool(posterior(found)[0] < posterior(truth)[0])
        True
    """

    def __init__(self, model: Model, data: Any) -> None:
        analysis = Analysis(model._analysis.config, model._analysis.comm, model._analysis.work)
        mesh = analysis.mesh
        with world.ending_together(analysis.comm):
            modes = ingest_arrays(analysis, data)
            calibration = calibration_of(analysis, modes) if analysis.settings.fit else model._calibration
            posterior = analysis.inference(calibration, damped=False).posterior
        self.parameters: dict[str, float] = dict(calibration["values"])
        self._model, self._mesh, self._objective = model, mesh, Objective(posterior, modes)
        variance = radial(mesh, model._fiducial) / (1 + posterior.signal_to_noise)
        self._spread = np.sqrt(variance * (mesh.box.cells / mesh.box.volume))

    def __call__(self, linear: np.ndarray) -> tuple[float, np.ndarray]:
        """χ² and its gradient.

        Args:
            linear: The linear overdensity at the data's redshift, in the model's shape or flattened.

        Returns:
            χ², summed over all ranks; and its derivative by each cell of `linear`, in the same shape.
        """
        prior, misfits, bar = self._objective.terms(self._model._modes(linear))
        return float(prior.sum() + sum(misfits)), self._by_cell(bar, linear)

    def whitened(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The same, in coordinates in which the posterior is nearly a unit Gaussian.

        Optimisers and samplers need far fewer steps in these. The mean of `point` has no effect.

        Args:
            point: One number for each cell, in the model's shape or flattened. Zero is a good start.

        Returns:
            χ² of `linear(point)`, and its derivative by each number of `point`.
        """
        prior, misfits, bar = self._objective.terms(product(self._model._modes(point), self._spread))
        return float(prior.sum() + sum(misfits)), self._by_cell(product(bar, self._spread), point)

    def linear(self, point: np.ndarray) -> np.ndarray:
        """Undo the whitening.

        Args:
            point: As for `whitened`.

        Returns:
            The linear overdensity, in the model's shape.
        """
        return np.array(self._mesh.c2r(product(self._model._modes(point), self._spread)))

    def _by_cell(self, bar: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.array(self._mesh.c2r(bar), float).reshape(np.shape(like)) / self._mesh.box.cells
