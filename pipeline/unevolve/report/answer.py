"""What a report opens with, and a result shows in a notebook: the answer to the run's goal, and a verdict."""

from collections.abc import Iterator, Mapping

import numpy as np

from unevolve.bao.posterior import Posterior
from unevolve.estimator.checks.diagnostics import chi2_agrees
from unevolve.report.layout import Answer, Table
from unevolve.report.names import meaning
from unevolve.report.verdict import Verdict, judge
from unevolve.results.cosmology import Estimate, Estimates, measured
from unevolve.results.distances import Bao
from unevolve.results.findings import Reported
from unevolve.results.joint import JointResult
from unevolve.results.run import Result
from unevolve.results.validation import Validation

_MOST_BINS = 8
_BLINDED = "These values are BLINDED."
_WIDE_RATIO = "The posterior of α∥/α⊥ is cut off by its prior, so only the isotropic α is well measured."
_ONE_SIGMA = "Each error is one standard deviation."


def answer_of(result: Result, validation: Validation | None = None) -> Answer:
    if result.methods:
        return _bao(result)
    if result.maps and not result.mocks:
        return maps_answer(result)

    tables = []
    if found := result.cosmology:
        title = "Cosmological parameters"
        lines = [f"From the data at z = {result.redshift:g}, up to k = {result.k_edges[-1]:.3g} h/Mpc."]
        caption = f"{_ONE_SIGMA} The bias and nuisance parameters are marginalised."
        tables.append(_cosmology_table(found, caption if found.tracer_model else _ONE_SIGMA))
    elif result.has_bandpowers:
        title, lines = "The linear power spectrum", list(bandpower_lines(result))
        tables.append(_some_bandpowers(result))
    else:
        title, lines = "Model parameters", ["The linear power spectrum was held at the fiducial."]
    if result.parameters and not found:
        tables.append(estimates_table(result.parameters, _ONE_SIGMA))
    if distances := result.distances():
        caption = f"The distances are at z = {distances.redshift:g}, and each is free. {_ONE_SIGMA}"
        tables.append(estimates_table({n: distances.parameters[n] for n in distances.names}, caption))
    warnings = [*result.warnings, *(validation.warnings if validation else [])]
    return Answer(title, _marked(lines, result), tables, _verdict(result, validation), warnings)


def estimates_table(estimates: Mapping[str, Estimate], caption: str) -> Table:
    rows = [(name, meaning(name), measured(own)) for name, own in estimates.items()]
    return Table(("parameter", "meaning", "estimate"), rows, caption=caption, words=2)


def _cosmology_table(found: Estimates, caption: str) -> Table:
    """Intervals, where an estimate ± its error would reach beyond what is physical."""
    if not (found.posterior and found.posterior.is_cut):
        return estimates_table(found.parameters, caption)
    rows = [
        (name, meaning(name), own.interval_text(68), own.interval_text(95))
        for name, own in found.posterior.parameters.items()
    ]
    caption = "Intervals of the posterior, which the physical ranges of the parameters cut off."
    return Table(("parameter", "meaning", "68% interval", "95% interval"), rows, caption=caption, words=2)


def _marked(lines: list[str], result: Result) -> list[str]:
    return [_BLINDED, *lines] if result.blinded else lines


def _bao(result: Result) -> Answer:
    bao, found = result.bao, result.dilation
    assert bao and found
    line = f"The BAO are detected at {bao.significance:.1f}σ in the reconstructed initial field."
    if not bao.detected:
        line = f"The BAO are NOT detected ({bao.significance:.1f}σ), so these values are no measurement."
    names = ["alpha_parallel", "alpha_perpendicular", "alpha_ap"]
    caption = (
        "Posterior means and standard deviations. A dilation is a distance over the sound horizon, divided "
        "by its fiducial value. α is from a fit with α∥ = α⊥, and the others are from a fit of both."
    )
    if found.redshift:
        names += ["DM_over_rd", "DH_over_rd"]
        caption += f" The distances are at z = {found.redshift:g}."
    table = estimates_table({"alpha": bao.alpha} | {name: getattr(found, name) for name in names}, caption)
    passed = (
        f"The BAO are detected, and the template fits, with χ² = {bao.chi2:.0f} for "
        f"{bao.degrees_of_freedom} degrees of freedom."
    )
    verdict = judge(result.findings, passed, [_WIDE_RATIO] * _ratio_reaches_prior(bao))
    return Answer("The BAO scale", _marked([line], result), [table], verdict, result.warnings)


def _ratio_reaches_prior(bao: Bao) -> bool:
    """Whether the posterior of α∥/α⊥, at an edge of its prior, is above that of a Gaussian at 2σ."""
    marginal = Posterior.of(bao.surface["chi2"]).probability.sum(axis=0)
    return bool(max(marginal[0], marginal[-1]) > np.exp(-2) * marginal.max())


def maps_answer(result: Result) -> Answer:
    assert result.maps
    config = result.provenance.config
    cell = np.max(np.divide(config["box"]["size"], config["box"]["mesh"]))
    rows = [("cell size", f"{cell:.3g} Mpc/h"), ("posterior samples", str(result.maps.samples))]
    if result.maps.observer_velocity is not None:
        rows.append(("flow at the observer", f"{np.linalg.norm(result.maps.observer_velocity):.0f} km/s"))
    # After an iteration these are estimates, and the page of maps is shown beside a blinded report.
    if not config.get("blinding", {}).get("secret"):
        rows += [(meaning(name) or name, f"{value:.3g}") for name, value in result.maps.parameters.items()]
    caption = "What the maps were made with. The posterior samples give their errors."
    line = "The most probable initial field, and the matter density and velocity that it evolves into."
    passed = (
        "The fit and the samples gave no warning. The maps assume the config's cosmology, and this run does "
        "not test them against independent data."
    )
    table = Table(("quantity", "value"), rows, caption=caption)
    return Answer(
        "Maps of density and velocity", [line], [table], judge(result.findings, passed), result.warnings
    )


def bandpower_lines(result: Result) -> Iterator[str]:
    relative = result.error / result.fiducial
    yield (
        f"{len(relative)} linear bandpowers at z = {result.redshift:g}, up to k = {result.k_edges[-1]:.3g} "
        f"h/Mpc. The smallest error is {relative.min():.1%}, at k = {result.k[relative.argmin()]:.3g} h/Mpc."
    )
    if not result.has_amplitude:
        yield "The linear bias is unknown, so they measure the spectrum's shape and not its amplitude."


def over_fiducial(result: Result, i: int) -> str:
    fiducial = result.fiducial[i]
    return measured(Estimate(value=result.power[i] / fiducial, error=result.error[i] / fiducial))


def _some_bandpowers(result: Result) -> Table:
    count = len(result.k)
    bins = np.unique(np.linspace(0, count - 1, _MOST_BINS).round().astype(int))
    rows = [
        (
            f"{result.k[i]:.4f}",
            measured(Estimate(value=result.power[i], error=result.error[i])),
            over_fiducial(result, i),
        )
        for i in bins
    ]
    caption = (
        "The mean wavenumber of each bin, its linear power, and the ratio of that to the fiducial power. The "
        "errors are standard deviations, and include cosmic variance."
        + f" {len(bins)} of the {count} bins are shown."
        * (len(bins) < count)
    )
    return Table(("k [h/Mpc]", "P [(Mpc/h)³]", "P / fiducial"), rows, caption=caption, words=0)


def _weak_bao(result: Reported) -> list[str]:
    """The notes that say that distances are no measurement."""
    return [str(each) for each in result.findings if each.code == "weak_bao"]


def _verdict(result: Result, validation: Validation | None) -> Verdict:
    limits, tested = _weak_bao(result), validation or result
    if set(tested.verdicts) - {"trusted"}:
        limits.append(
            f"The mocks are shown to be accurate enough only up to k = {tested.k_trusted:.3g} h/Mpc."
            if tested.k_trusted
            else "The mocks are not shown to be accurate enough in any bin."
        )
    if not chi2_agrees(result):
        limits.append("The χ² of the field-level fit to the data does not agree well with that of the mocks.")
    passed = "The fit of the initial field converged, and its χ² agrees with that of the mocks. " + (
        _validated(validation)
        if validation
        else "The error bars have not been tested on independent mocks: “unevolve validate” does that."
    )
    return judge([*result.findings, *(validation.findings if validation else [])], passed, limits)


def _validated(validation: Validation) -> str:
    line = f"Neither a bias nor wrong error bars were found in {validation.trials} validation mocks."
    tested = [validation.bandpowers, *validation.parameters.values()]
    if biases := [own.sensitivity.detectable_bias for own in tested if own and own.sensitivity]:
        line += f" They could have missed a bias of up to {max(biases):.1f}σ."
    return line


def joint_answer(joint: JointResult) -> Answer:
    lines, tables = [f"The joint result of {len(joint.parts)} parts: {', '.join(joint.parts)}."], []
    if joint.cosmology:
        tables.append(_cosmology_table(joint.cosmology, _ONE_SIGMA))
    bins = joint.distances.bins if joint.distances else []
    if bins:
        names = list(bins[0].parameters)
        rows = [[f"{own.redshift:g}", *(measured(own.parameters[name]) for name in names)] for own in bins]
        caption = f"A row for each redshift bin. {meanings(names)} {_ONE_SIGMA}"
        tables.append(Table(["z", *names], rows, caption=caption, words=0))
    if any(each.code == "blinded" for each in joint.findings):
        lines.insert(0, _BLINDED)

    # Parts may detect the BAO together where none does alone.
    weak = _weak_bao(joint)
    findings = [
        each.replace(code="weak_part") if each.code == "bao_not_detected" and len(weak) < len(bins) else each
        for each in joint.findings
    ]
    limits = [
        f"The mocks of {name} are shown to be accurate enough only up to k = {part.k_trusted:.3g} h/Mpc."
        for name, part in joint.parts.items()
        if part.k_trusted is not None and part.k_trusted < part.k_max
    ]
    verdict = judge(findings, f"No part has a warning. {joint.agreement}", [*weak, *limits])
    title = "Cosmological parameters" if joint.cosmology else "Distances" if bins else "Linear power spectra"
    return Answer(title, lines, tables, verdict, joint.warnings)


def meanings(names: list[str]) -> str:
    """A sentence that says what the columns of these parameters are."""
    return f"The columns are: {'; '.join(meaning(name) or name for name in names)}."
