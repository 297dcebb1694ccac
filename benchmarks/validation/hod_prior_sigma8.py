"""Does an HOD-informed prior on the biases measure σ8, if it is learnt at several σ8?

    python benchmarks/validation/hod_prior_sigma8.py TRUTHS RUN OUT

TRUTHS is from `bao_catalogues.py --suite cosmology`, and RUN is a finished `--for cosmology` run of one of
its catalogues. The halos of each box are filled by unevolve's own HOD samples. At the box's true cosmology
these give the bias and nuisance parameters λ, and the prior is their regression on the linear bias b:

    λ = a + s b + q (b σ8)² + t σ8 + w Ω_m ± (a multiple of the samples' scatter, and the error of that fit)

Each catalogue is then analysed with a prior that was learnt without its box. For comparison, the prior is
also learnt without t, from the third of the boxes that are nearest to the run's σ8. Everything is linear
about the run's expansion point, and the BAO are left out. All boxes share one N-body solver and halo finder,
which favours the prior.
"""

import argparse
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtrc

from bao_boxes import COSMOLOGY, halos_of
from bao_catalogues import COSMOLOGY_CATALOGUES, COSMOLOGY_DENSITY
from finished import kept
from independent_hods import FAMILIES
from stored_ensemble import StoredEnsemble, record_of
from unevolve.estimator.cosmology.fit import fit_cosmology
from unevolve.estimator.ensemble import kind
from unevolve.mocks.halos import _at_fixed_mass, _surroundings, select
from unevolve.mocks.hod import Halos, drawn
from unevolve.mocks.universe import Universe
from unevolve.survey.arrays import measure_points
from unevolve.workflow.inference import Inference

HOD_SAMPLES, FREE = 24, ["sigma8", "omega_m"]
#: As in a run, the prior is dropped if the fit without it disagrees at this probability.
FALSE_ALARM = 0.01


def hosts(inference: Inference, truths: Path, box: int) -> Halos:
    """A box's halos as unevolve's HOD takes them. Their surroundings come from the coarse linear field."""
    stored, values = halos_of(truths, box, COSMOLOGY), inference.values.updated(COSMOLOGY.cosmology_of(box))
    mass, position, shift = stored["mass"].astype(float), stored["position"].astype(float), stored["velocity"]
    birthplace = position - shift / values["growth_rate"]
    cells = tuple(np.round(birthplace * (COSMOLOGY.kept / COSMOLOGY.size)).astype(int).T % COSMOLOGY.kept)
    mesh = inference.mesh.resized((COSMOLOGY.kept,) * 3)
    fields = _surroundings(mesh, mesh.r2c(stored["linear"]))
    around = _at_fixed_mass(mesh, np.transpose([field[cells] for field in fields]), mass / mass.min())
    position[:, 2] += shift[:, 2]
    return Halos(np.arange(len(mass)), mass, position, around, shift[:, 2])


def measure_box(run: StoredEnsemble, inference: Inference, truths: Path, box: int) -> dict[str, Any]:
    """The statistics of the box's HOD samples, and of its catalogues from each other family."""

    def statistics(points: np.ndarray, number: int) -> list[float]:
        field = measure_points(inference.scene.probes[0], points, None, (box, number), "truth")
        return run.ensemble.values_of(inference.without_fit([inference.mesh.r2c(field)])).tolist()

    halos, values = hosts(inference, truths, box), inference.values.updated(COSMOLOGY.cosmology_of(box))
    found: dict[str, Any] = {family: [] for family in ("own", *FAMILIES)}
    for number in range(HOD_SAMPLES):
        universe = Universe((37, box, number), inference.power, values)
        galaxies = select(inference.mesh, halos, universe, COSMOLOGY_DENSITY, 0.0, drawn(number))
        found["own"].append(statistics(galaxies.position, number))
    for number in range(COSMOLOGY_CATALOGUES):
        family = json.loads((truths / f"box-{box}-{number}.json").read_text())["family"]
        found[family].append(statistics(np.load(truths / f"box-{box}-{number}.npy"), number))
    return found


class WideEstimator:
    """The run's estimator under its wide priors, for φ = (σ8, Ω_m, λ) less the expansion point."""

    def __init__(self, run: StoredEnsemble) -> None:
        fit = fit_cosmology(run.settings, run.ensemble, record_of(run.ensemble, run.ensemble.mean))
        self._compressed, self._ensemble = fit.compressed, fit.ensemble
        point, estimator = fit.ensemble.point, fit.compressed.estimator
        self._names = list(point)
        order = [*FREE, "bias", *(name for name in point if name not in (*FREE, "bias"))]
        # The run solves for u = λ (σ8 / σ8₀)ⁿ.
        to_scaled = np.array([[float(row == column) for column in order] for row in point])
        to_scaled[:, 0] += [
            (name not in FREE) * kind(name).order * point[name] / point["sigma8"] for name in point
        ]
        self._from_scaled = np.linalg.inv(to_scaled)
        self.centre = np.array([point[name] for name in FREE])
        self.covariance = self._from_scaled @ estimator.covariance @ self._from_scaled.T
        # What is left of the estimate of λ once the cosmology is known.
        gain = self.covariance[2:, :2] @ np.linalg.inv(self.covariance[:2, :2])
        weights = np.hstack([-gain, np.eye(len(gain))]) @ self._from_scaled @ estimator.weights
        self._weights = weights @ fit.compressed.matrix
        self._by_cosmology = (fit.ensemble.response @ to_scaled)[:, :2]
        self.resolution = (weights @ estimator.model.response @ to_scaled)[:, 2:]
        self.noise = weights @ estimator.model.scatter @ weights.T

    def __call__(self, statistics: np.ndarray) -> np.ndarray:
        return (self._compressed(statistics) - self._ensemble.fiducial) @ self._from_scaled.T

    def nuisance(self, statistics: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """y = `resolution` δλ + `noise`, at the true cosmology."""
        return (statistics - self._ensemble.mean - self._by_cosmology @ truth) @ self._weights.T

    def curvature(self, statistics: np.ndarray) -> np.ndarray:
        """The square of the step in b σ8, which is measured well whatever the prior."""
        return (self._compressed(statistics) - self._ensemble.fiducial)[:, self._names.index("bias")] ** 2


@dataclass(frozen=True)
class Box:
    """`truth` is its cosmology less the expansion point; `statistics` has each family's catalogues."""

    truth: np.ndarray
    statistics: dict[str, np.ndarray]


@dataclass(frozen=True)
class Prior:
    """rows @ φ = centre + bend × curvature, to an error of 1."""

    rows: np.ndarray
    centre: np.ndarray
    bend: np.ndarray


def learnt(wide: WideEstimator, boxes: list[Box], with_sigma8: bool, widening: float) -> Prior:
    y = np.array([wide.nuisance(box.statistics["own"], box.truth) for box in boxes])
    terms = np.ones((*y.shape[:2], 5))
    terms[..., 1] = y[..., 0]
    terms[..., 2] = [wide.curvature(box.statistics["own"]) for box in boxes]
    terms[..., 3:] = np.array([box.truth * [with_sigma8, 1] for box in boxes])[:, None]
    fitted = np.linalg.lstsq(terms.reshape(-1, 5), y[..., 1:].reshape(-1, y.shape[-1] - 1))[0]
    centre, by_bias, bend = fitted[:3]
    # Each HOD is in every box, so its mean over them has little noise.
    scatter = np.cov((y[..., 1:] - terms @ fitted).mean(0), rowvar=False)
    at_fixed_bias = np.hstack([-by_bias[:, None], np.eye(len(by_bias))])
    of_fit = at_fixed_bias @ wide.noise @ at_fixed_bias.T * (2 + with_sigma8) / len(boxes)
    covariance = widening**2 * scatter + of_fit
    # Parameters that the data do not measure leave directions without any variance.
    scale = np.sqrt(np.diag(wide.covariance)[3:])
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    measured = variances > 1e-6
    whiten = (axes[:, measured] / np.sqrt(variances[measured])).T / scale
    rows = np.hstack([-fitted[3:].T, at_fixed_bias @ wide.resolution])
    return Prior(whiten @ rows, whiten @ centre, whiten @ bend)


def sigma8_of(wide: WideEstimator, prior: Prior | None, statistics: np.ndarray) -> np.ndarray:
    """[catalogue, 3]: the estimate less the expansion point, its error, and whether the prior was dropped."""
    estimates, covariance = wide(statistics), wide.covariance
    found = np.transpose(np.broadcast_arrays(estimates[:, 0], np.sqrt(covariance[0, 0]), 0.0))
    if prior:
        misses = prior.centre + np.outer(wide.curvature(statistics), prior.bend) - estimates @ prior.rows.T
        precision = np.linalg.inv(np.eye(len(prior.rows)) + prior.rows @ covariance @ prior.rows.T)
        used = chdtrc(len(prior.rows), np.sum(misses @ precision * misses, 1)) > FALSE_ALARM
        lever = prior.rows @ covariance[0]
        found[used, 0] += misses[used] @ precision @ lever
        found[used, 1] = np.sqrt(covariance[0, 0] - lever @ precision @ lever)
        found[:, 2] = ~used
    return found


def report(wide: WideEstimator, boxes: list[Box]) -> None:
    middle = sorted(boxes, key=lambda box: abs(box.truth[0]))[: len(boxes) // 3 + 1]
    variants = {
        "wide priors": (None, False, 0.0),
        "learnt near one σ8, twice the scatter": (middle, False, 2.0),
        "learnt across σ8, twice the scatter": (boxes, True, 2.0),
        "learnt across σ8, the scatter itself": (boxes, True, 1.0),
    }
    print(
        "| prior | HOD family | catalogues | prior dropped | median error | rms miss | mean pull | pull rms "
        "| slope |"
    )
    print("|---" * 9 + "|")
    for name, (training, with_sigma8, widening) in variants.items():
        priors = [
            learnt(wide, [own for own in training if own is not box], with_sigma8, widening)
            if training
            else None
            for box in boxes
        ]
        for family in boxes[0].statistics:
            each = [sigma8_of(wide, p, box.statistics[family]) for p, box in zip(priors, boxes, strict=True)]
            value, error, dropped = np.transpose(each, (2, 0, 1))
            truth = np.array([box.truth[0] for box in boxes])
            miss = value - truth[:, None]
            pulls = miss / error
            line, spread = np.polyfit(truth, value.mean(1), 1, cov=True)
            print(
                f"| {name} | {family} | {pulls.size} | {dropped.mean():.0%} | {np.median(error):.3f} "
                f"| {np.sqrt(np.mean(miss**2)):.3f} "
                f"| {pulls.mean():+.2f} ± {pulls.mean(1).std(ddof=1) / np.sqrt(len(boxes)):.2f} "
                f"| {np.sqrt(np.mean(pulls**2)):.2f} | {line[0]:.2f} ± {np.sqrt(spread[0, 0]):.2f} |"
            )
    print("\nThe slope is that of the estimate of σ8 against its truth, and should be 1.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("truths", "run", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--boxes", type=int, default=len(COSMOLOGY.boxes))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    run = StoredEnsemble(options.run)
    inference, wide, boxes = run.inference(), WideEstimator(run), []
    for box in range(options.boxes):
        found = kept(
            options.out / f"statistics-{box}.json", partial(measure_box, run, inference, options.truths, box)
        )
        truth = np.array([COSMOLOGY.cosmology_of(box)[name] for name in FREE]) - wide.centre
        boxes.append(Box(truth, {family: np.array(each) for family, each in found.items()}))
    report(wide, boxes)


if __name__ == "__main__":
    main()
