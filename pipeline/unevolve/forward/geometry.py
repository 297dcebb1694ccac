"""What differs between a periodic box and a survey: the line of sight, and when a place is seen."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.forward.bias import Bias, Weights, fingers_of_god, weight_field, weights_on_cone
from unevolve.forward.cone import Cone
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.lpt import HESSIAN
from unevolve.forward.memo import Memo
from unevolve.io.sky.placement import Placement
from unevolve.mesh.algebra import combine, product
from unevolve.mesh.fourier import mu_squared, over_k2
from unevolve.mesh.protocol import Mesh


@dataclass(frozen=True)
class Geometry(ABC):
    #: The scale factor at which linear fields are given.
    a: float
    redshift_space: bool
    #: Where the box lies on the sky, if it has an observer.
    placement: Placement | None = field(default=None, kw_only=True)

    @abstractmethod
    def epoch(self, cosmology: Cosmology) -> Epoch:
        """What the dynamics are to give, in a universe of this cosmology."""

    @abstractmethod
    def weights(
        self, mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None, epoch: Epoch, memo: Memo
    ) -> Weights:
        """A tracer's w − 1 as a real field, and its pullback."""

    @abstractmethod
    def quadrupole(self, mesh: Mesh, modes: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Each wave times P₂ of its cosine μ with the line of sight."""

    @abstractmethod
    def mu_squared(self, mesh: Mesh) -> np.ndarray | float:
        """μ² of each mode, averaged over the box."""

    @abstractmethod
    def line_of_sight(self, positions: np.ndarray) -> np.ndarray:
        """The unit vector at each of [n, 3] positions, which are measured from the first node."""

    def damping(self, mesh: Mesh, variance: float, fraction: float) -> np.ndarray | None:
        """What fingers of God multiply each mode by, where they can be put so."""
        return None

    def distance(self, mesh: Mesh) -> np.ndarray | None:
        """Of each node from the observer, if there is one."""
        return None


@dataclass(frozen=True)
class Periodic(Geometry):
    """All is seen at one time, along one axis."""

    axis: int

    def epoch(self, cosmology: Cosmology) -> Epoch:
        return Epoch(cosmology, self.a, self.axis if self.redshift_space else None)

    def weights(
        self, mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None, epoch: Epoch, memo: Memo
    ) -> Weights:
        return weight_field(mesh, linear, bias, band, memo)

    def quadrupole(self, mesh: Mesh, modes: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return product(modes, 1.5 * mu_squared(mesh, self.axis) - 0.5)

    def mu_squared(self, mesh: Mesh) -> np.ndarray:
        return mu_squared(mesh, self.axis)

    def line_of_sight(self, positions: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(3)[self.axis], positions.shape)

    def damping(self, mesh: Mesh, variance: float, fraction: float) -> np.ndarray | None:
        return (
            fingers_of_god(mesh, self.axis, variance, fraction) if variance and self.redshift_space else None
        )


@dataclass(frozen=True)
class LightCone(Geometry):
    """Each place has its own time and line of sight. Mocks make fingers of God by moving their particles."""

    cone: Cone

    def epoch(self, cosmology: Cosmology) -> Epoch:
        return Epoch(cosmology, self.a, None, self.cone)

    def weights(
        self, mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None, epoch: Epoch, memo: Memo
    ) -> Weights:
        return weights_on_cone(mesh, linear, bias, band, epoch, memo)

    def quadrupole(self, mesh: Mesh, modes: np.ndarray, adjoint: bool = False) -> np.ndarray:
        axes, distance = self.cone.positions(mesh)
        inverse = 1 / np.maximum(distance, 1e-3) ** 2

        def pair(orders: tuple[int, int, int]) -> np.ndarray:
            i, j = np.repeat(range(3), orders)
            return axes[i] * axes[j] * inverse * (1 if i == j else 2)

        if adjoint:
            real = mesh.c2r(modes)
            hessian_bar = mesh.r2c_derivatives([real * pair(o) for o in HESSIAN], HESSIAN)
            along_sight = over_k2(mesh, [(1.0, hessian_bar)])
        else:
            parts = zip(mesh.c2r_derivatives(over_k2(mesh, [(1.0, modes)]), HESSIAN), HESSIAN, strict=True)
            along_sight = mesh.r2c(combine([(1.0, part * pair(o)) for part, o in parts]))
        return combine([(-1.5, along_sight), (-0.5, modes)])

    def mu_squared(self, mesh: Mesh) -> float:
        return 1 / 3

    def line_of_sight(self, positions: np.ndarray) -> np.ndarray:
        seen = positions + self.cone.origin
        return seen / np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-3)

    def distance(self, mesh: Mesh) -> np.ndarray:
        return self.cone.positions(mesh)[1]


@lru_cache(maxsize=8)
def geometry_of(frame: Frame) -> Geometry:
    a, origin = 1 / (1 + frame.cosmology.redshift), frame.box.origin
    if origin is None:
        return Periodic(a, frame.redshift_space, frame.axis)
    fiducial = Cosmology.of(frame.cosmology)
    limits = fiducial.comoving_distance([each or (0, np.inf) for each in frame.redshift_ranges])
    corner = np.linalg.norm(np.maximum(np.abs(origin), np.abs(np.add(origin, frame.box.size))))
    near, far = float(limits.min()), float(min(limits.max(), corner))
    cone = Cone(origin, fiducial, near, max(far, near + 1))
    return LightCone(a, frame.redshift_space, cone, placement=Placement.of(frame.box))
