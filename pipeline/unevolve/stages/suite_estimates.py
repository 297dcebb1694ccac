"""What a finished run's estimator makes of another catalogue's fit. It needs no mesh, and one rank."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from unevolve.bao.bins import Range
from unevolve.bao.template import Response
from unevolve.bao.window import ELLS, Window
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.summary.blinding import blinded
from unevolve.estimator.summary.dilation import dilation_of
from unevolve.estimator.summary.template_fit import bao_doubts, template_fits
from unevolve.results.cosmology import Estimate
from unevolve.results.distances import Bao, Dilation
from unevolve.results.findings import Finding
from unevolve.results.run import Result
from unevolve.stages import assemble, bao
from unevolve.stages.suite import Stored
from unevolve.store.suite import Analysed, Measured
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

#: The calibration is doubted if the number density differs from the run's by more than this fraction. That
#: is several times the cosmic variance of a survey's density, and changes the shot noise by as much.
DENSITY_TOLERANCE = 0.1
#: And if more than this fraction of a catalogue's own randoms lie elsewhere than the run's.
_RANDOMS_TOLERANCE = 0.1
#: In a run for the BAO, also if the field's χ² differs from the data's by more than this fraction; or if a
#: multipole below `_LINEAR_K`, in h/Mpc, differs by that fraction of the monopole and by that many σ.
_CHI2_TOLERANCE = 0.25
_LINEAR_K, _POWER_TOLERANCE, _SIGNIFICANT = 0.1, 0.2, 4.0
#: The warnings that are about one catalogue and not about the run, and the flag that each one raises.
_FLAGS = {
    **dict.fromkeys(["bao_chi2", "chi2_far", "tracer_chi2", "cosmology_chi2", "bao_tension"], "chi2"),
    **dict.fromkeys(["missing_slab", "empty_regions"], "footprint"),
    **dict.fromkeys(["wrong_quadrupole", "wrong_shape", "wrong_bias"], "clustering"),
    **dict.fromkeys(["last_pass_moved", "bao_at_limit"], "far"),
}
_DILATIONS = "alpha_parallel", "alpha_perpendicular", "alpha_ap", "DM_over_rd", "DH_over_rd"


class BaoEstimator:
    """The template fit, with the window, the responses and the sound horizon that the run has stored.

    Args:
        assembly: The run's `assemble` task; and `blinding` its `blind` task, if it has one.
        methods: The fields that are fitted. The columns of all but the first have its name as a prefix.
    """

    def __init__(self, assembly: Task, blinding: Task | None, host: Stored, methods: Sequence[str]) -> None:
        keys, calibration = assembly.settings.bao, host.open(assembly.needs["calibration"]).meta
        self._run = run = Result.from_json(host.open(assembly).meta["result"])
        assert run.bao and run.dilation
        fitted = {"field": run.bao} | {name: own.bao for name, own in run.methods.items()}
        self._responses = {name: Response(**fitted[name].response) for name in methods}
        self._window = Window.of(host.open(assembly.needs["window"]).meta["window"])
        self._wiggles = bao.template_of(assembly.settings, calibration)[1]
        data = host.open(assembly.needs["reconstruction"]).meta["blocks"]
        self._samples = bao.covariances_of(keys, self._window, data, assembly.settings.covariance)
        self._smooth = PowerSpectrum.of(calibration["fiducial"])
        self._range = Range(keys.k_min, keys.k_max, keys.broadband)
        distances = np.array([run.dilation.DH_over_rd.fiducial, run.dilation.DM_over_rd.fiducial])
        self._ruler = distances, run.redshift, run.dilation.sound_horizon
        self._offsets = bao.offsets_of(bao.secret_of(blinding), assembly.settings) if blinding else None

    def __call__(self, measured: Measured) -> Analysed:
        found, fit = _begun(measured), measured["fit"]
        fits = template_fits(
            self._window, fit["blocks"], self._responses, self._wiggles, self._range, self._samples
        )
        for method, own in fits.items():
            own = own if self._offsets is None else own.dilated(*self._offsets)
            prefix = "" if method == "field" else f"{method}_"
            fitted = own.bao(self._smooth)
            estimates = _of_bao(fitted, dilation_of(own.posterior, *self._ruler))
            found["estimates"] |= _pairs({prefix + name: each for name, each in estimates.items()})
            found["checks"] |= {
                f"{prefix}significance": fitted.significance,
                f"{prefix}amplitude": fitted.amplitude.value,
                f"{prefix}chi2": fitted.chi2,
                f"{prefix}degrees_of_freedom": fitted.degrees_of_freedom,
            }
            found["arrays"][f"{prefix}chi2_surface"] = own.surface.tolist()
            found["arrays"][f"{prefix}fisher_errors"] = list(fitted.expected.values())
            found["statistics"][bao.block_of(method)] = own.power.ravel().tolist()
            found["k"][bao.block_of(method)] = np.tile(self._window.k, len(ELLS)).tolist()
            if not prefix:
                found["flags"] |= _flags(list(bao_doubts(fitted))) | self._clustering(own.power)
        ratio = found["checks"]["field_chi2_ratio"] = fit["chi2"] / self._run.reconstruction.chi2
        if abs(ratio - 1) > _CHI2_TOLERANCE:
            found["flags"]["chi2"] = (
                f"The χ² of its field-level fit is {ratio:.2f} times that of the run's data, so its "
                "bias, its units or its footprint may differ."
            )
        return found

    def _clustering(self, power: np.ndarray) -> dict[str, str]:
        """The template's broadband is free, so its χ² does not notice another bias or line of sight."""
        window, usual = self._window, self._run.multipoles.power
        modes = window.modes * (window.k > self._range.k_min) * (window.k < _LINEAR_K)
        if not modes.any():
            return {}
        differences = (power - usual) @ modes / (usual[0] @ modes)
        # Both catalogues have cosmic variance.
        variance = 2 * 2 * (usual[0] ** 2 @ modes) / (usual[0] @ modes) ** 2 / window.filling
        for ell, name, difference in zip(ELLS, ("monopole", "quadrupole"), differences, strict=False):
            if abs(difference) > max(_POWER_TOLERANCE, _SIGNIFICANT * np.sqrt((2 * ell + 1) * variance)):
                return {
                    "clustering": f"On large scales, its {name} differs from the run's by {difference:+.0%} "
                    "of the monopole: check that it has the run's bias, redshift and line of sight."
                }
        return {}


class ResultEstimator:
    """Bandpowers, parameters and cosmology: the run's own `assemble`, with another fit for the data's."""

    def __init__(self, assembly: Task, blinding: Task | None, host: Stored, work: Workspace) -> None:
        self._assembly, self._blinding, self._host, self._work = assembly, blinding, host, work

    def __call__(self, measured: Measured) -> Analysed:
        found, fit = _begun(measured), measured["fit"]
        host = self._host.with_fit(self._assembly, fit)
        result = Result.from_json(assemble.run(self._assembly, self._work, host).meta["result"])
        if self._blinding:
            result = blinded(result, bao.secret_of(self._blinding), *self._fiducial)
        found["statistics"] = {"scores": fit["scores"], **fit["blocks"]}
        found["k"] = {name: own["k"] for name, own in fit.get("labels", {}).items()}
        found["unblinded"] = list(found["statistics"]) if self._blinding else []
        if result.has_bandpowers:
            found["statistics"]["bandpowers"] = result.power.tolist()
            found["k"]["bandpowers"] = result.k.tolist()
        found["estimates"] = _pairs(_of_result(result))
        found["flags"] |= _flags(result.findings)
        if result.cosmology:
            found["checks"]["chi2"] = result.cosmology.chi2
            found["checks"]["degrees_of_freedom"] = result.cosmology.degrees_of_freedom
        found["checks"]["field_chi2_ratio"] = fit["chi2"] / result.mocks.chi2
        return found

    @cached_property
    def _fiducial(self) -> tuple[Cosmology, PowerSpectrum]:
        """The config's cosmology and its power, from which the secret's offsets are taken."""
        task = self._assembly.needs["reconstruction"]
        calibration = self._host.open(task.needs["calibration"]).meta
        return Cosmology.of(task.settings.scene.frame.cosmology), PowerSpectrum.of(calibration["cosmology"])


def _begun(measured: Measured) -> Analysed:
    """With what does not depend on the run's goal."""
    found = Analysed(estimates={}, checks={}, flags={}, statistics={}, k={}, arrays={}, unblinded=[])
    if measured["densities"]:
        ratio = found["checks"]["density_ratio"] = max(measured["densities"], key=lambda each: abs(each - 1))
        if abs(ratio - 1) > DENSITY_TOLERANCE:
            found["flags"]["density"] = (
                f"Its number density is {ratio:.2f} times that of the run's data, which the mocks were made "
                "for: make a run of a catalogue like this one."
            )
    if (moved := measured["randoms_moved"]) > _RANDOMS_TOLERANCE:
        found["flags"]["randoms"] = (
            f"{moved:.0%} of its randoms lie elsewhere than the run's: check that the footprint and n(z) are "
            "those of the run."
        )
    return found


def _flags(findings: Sequence[Finding]) -> dict[str, str]:
    return {_FLAGS[each.code]: str(each) for each in findings if each.code in _FLAGS}


def _pairs(estimates: Mapping[str, Estimate]) -> dict[str, tuple[float, float]]:
    return {name: (float(own.value), float(own.error)) for name, own in estimates.items()}


def _of_bao(fitted: Bao, dilation: Dilation | None) -> dict[str, Estimate]:
    """A box at z = 0 has no D_M."""
    found: dict[str, Estimate] = {"alpha": fitted.alpha}
    for name in _DILATIONS if dilation else ():
        if (own := getattr(dilation, name)) and own.error > 0:
            found[name] = own
    return found


def _of_result(result: Result) -> dict[str, Estimate]:
    """Where two analyses give the same quantity, the one that uses more of the data is kept."""

    def every() -> Iterator[Mapping[str, Estimate]]:
        if cosmology := result.cosmology:
            yield cosmology.parameters
            yield cosmology.distances.parameters if cosmology.distances else {}
            if cosmology.bao and cosmology.bao.dilations:
                yield {f"bao_{name}": own for name, own in cosmology.bao.dilations.items()}
            yield cosmology.tracer_model
        yield result.parameters
        yield _of_bao(result.bao, result.dilation) if result.bao else {}
        for i, (value, error) in enumerate(zip(result.power, result.error, strict=True)):
            yield {f"power_{i}": Estimate(value=value, error=error)} if result.has_bandpowers else {}

    found: dict[str, Estimate] = {}
    for estimates in every():
        found |= {name: own for name, own in estimates.items() if name not in found}
    return found
