"""Joins the results of independent parts that share a cosmology, and tests whether they agree.

The parts' noise is independent, but what their priors add is not: two caps hold the same kind of galaxy, and
so are equally far from a prior's centre. That fraction of the errors is therefore not averaged down.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from unevolve.bao import result as bao
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.cosmology.derived import Theory
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.estimator.linear import balanced_inverse
from unevolve.estimator.summary import dilation
from unevolve.estimator.summary.posterior import with_posterior
from unevolve.results.cosmology import Estimates, Solved, estimates_of
from unevolve.results.distances import DETECTED
from unevolve.results.findings import Finding, note, warning
from unevolve.results.joint import (
    Agreement,
    JointDistances,
    JointResult,
    Part,
    PartCosmology,
    RedshiftBin,
    Tension,
)
from unevolve.results.run import Result

#: The chance that parts which agree are said not to, by any of the tests.
_FALSE_ALARM = 0.01
#: Spectra are compared at up to this many wavenumbers: about one for each two bins of a small survey.
_NODES = 6
#: χ², and its degrees of freedom.
Test = tuple[float, int]


@dataclass(frozen=True, eq=False)
class Mean:
    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    freedom: int


def weighted_mean(blocks: Sequence[Estimates], labels: Sequence[Sequence[Hashable]]) -> Mean:
    """The least-squares estimate of each label, in the order in which they first appear.

    The weights W and χ² take the parts for independent, and so lean on no likeness of their tracers. The
    covariance is W C Wᵀ, where C has s_i s_jᵀ between two parts for each prior that moves them by s.

    Args:
        blocks: Each has the same `names`.
        labels: For each block, what each of its names measures; None to leave it out.
    """
    by_prior = _comparable(blocks)
    flat = [label for own in labels for label in own]
    kept = np.flatnonzero([label is not None for label in flat])
    design = np.array(
        [[flat[i] == label for label in dict.fromkeys(flat) if label is not None] for i in kept], float
    )
    values = np.array([block.parameters[name].value for block in blocks for name in block.names])[kept]

    def covariance(priors: Sequence[str]) -> np.ndarray:
        total = block_diag(*(block.covariance for block in blocks))
        for prior in priors:
            shifts = [own.get(prior, np.zeros(len(blocks[0].names))) for own in by_prior]
            total += np.outer(*[np.concatenate(shifts)] * 2) - block_diag(*(np.outer(s, s) for s in shifts))
        return total[np.ix_(kept, kept)]

    precision = balanced_inverse(covariance(()))
    weights = np.linalg.solve(design.T @ precision @ design, design.T @ precision)
    mean, every = weights @ values, sorted({name for own in by_prior for name in own})
    misses = values - design @ mean
    return Mean(
        mean, weights @ covariance(every) @ weights.T, misses @ precision @ misses, len(kept) - len(mean)
    )


def _comparable(blocks: Sequence[Estimates]) -> list[dict[str, np.ndarray]]:
    """Each block's `by_prior`, with names that mean the same in all.

    A prior that was learnt from halos has its own axes in each part. The symmetric root of all that it adds
    has none, and takes the parts to be moved the same way.
    """
    scale, found = np.sqrt(np.diag(blocks[0].covariance)), []
    for block in blocks:
        shifts = dict(block.by_prior or {})
        if learnt := [shifts.pop(name) / scale for name in list(shifts) if name.startswith("learnt")]:
            _, sizes, axes = np.linalg.svd(learnt, full_matrices=False)
            shifts |= {f"learnt {i}": row * scale for i, row in enumerate(axes.T * sizes @ axes)}
        found.append(shifts)
    return found


def join(
    results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum], start: Cosmology
) -> JointResult:
    """`templates` have the power of the config's cosmology, `start`, at each part's redshift."""
    cosmology, distances, tests = None, None, dict[str, Test]()
    if free := next(iter(results.values())).provenance.estimated:
        cosmology, tests["cosmology"] = _cosmology(list(results.values()), free, start)
    if all(result.distances() for result in results.values()):
        distances, tests["distances"] = _distances(results, from_bao=not free)
    if all(result.has_bandpowers for result in results.values()):
        tests["shape"] = _shape(results, templates)
    joint = JointResult(
        parts={name: _part(result) for name, result in results.items()},
        cosmology=cosmology,
        distances=distances,
        agreement=_agreement(tests),
    )
    return joint.having(*_warnings(results, joint.agreement), *_notes(results, joint))


def _part(result: Result) -> Part:
    return Part(
        redshift=result.redshift,
        k_max=result.bao.k_max if result.bao and result.multipoles else result.k_edges[-1],
        k_trusted=result.k_trusted,
        bao_significance=result.bao.significance if result.bao else None,
        cosmology=PartCosmology.from_json(result.cosmology.to_json()) if result.cosmology else None,
        distances=result.distances(),
        warnings=result.warnings,
    )


def _cosmology(results: Sequence[Result], free: Sequence[str], start: Cosmology) -> tuple[Estimates, Test]:
    """fσ8 follows from the rest, at the mean redshift. A free growth rate belongs to its own redshift."""
    redshifts = sorted({result.redshift for result in results})
    blocks = [result.cosmology for result in results if result.cosmology]
    names = [
        name for name in blocks[0].names if name in free and (name != "growth_rate" or len(redshifts) == 1)
    ]
    if not names:
        return Estimates(names=[], parameters={}, covariance=np.empty((0, 0))), (0.0, 0)
    mean = weighted_mean(blocks, [[n if n in names else None for n in block.names] for block in blocks])
    solved = Solved(names=names, values=mean.values, covariance=mean.covariance, by_prior={})
    theory = Theory(start, float(np.mean(redshifts)))
    found = theory.derived(solved, [*names, "f_sigma8"]) if len(names) == len(free) else solved
    parameters = estimates_of(found.names, found.values, found.covariance)
    joint = Estimates(
        names=found.names, parameters=parameters, covariance=found.covariance, redshift=theory.redshift
    )
    return with_posterior(joint, start), (mean.chi2, mean.freedom)


def _distances(results: Mapping[str, Result], from_bao: bool) -> tuple[JointDistances, Test]:
    """Those of each redshift, and the covariance of all."""
    bins: dict[float, list[str]] = {}
    for name in sorted(results, key=lambda name: results[name].redshift):
        bins.setdefault(results[name].redshift, []).append(name)
    if from_bao:
        joined = [dilation.joined([results[name] for name in parts]) for parts in bins.values()]
        each = [own.distances() for own, _ in joined]
        covariance = block_diag(*(own.covariance for own in each))
        test = sum(chi2 for _, chi2 in joined), 2 * (len(results) - len(bins))
    else:
        blocks = [own for parts in bins.values() for name in parts if (own := results[name].distances())]
        mean = weighted_mean(blocks, [[(block.redshift, name) for name in block.names] for block in blocks])
        names, covariance, test, each = blocks[0].names, mean.covariance, (mean.chi2, mean.freedom), []
        for z, places in zip(bins, np.arange(len(mean.values)).reshape(len(bins), -1), strict=True):
            own_covariance = covariance[np.ix_(places, places)]
            parameters = estimates_of(names, mean.values[places], own_covariance)
            each.append(Estimates(names=names, parameters=parameters, covariance=own_covariance, redshift=z))
    rows = [RedshiftBin(**vars(own), parts=parts) for own, parts in zip(each, bins.values(), strict=True)]
    return JointDistances(bins=rows, covariance=covariance), test


def _shape(results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum]) -> Test:
    """χ² and its degrees of freedom, for one spectrum that all parts share but for their amplitudes.

    Each part's spectrum is its template times a broken line, which is fitted through its own window.
    """
    k_max = min(result.k_edges[-1] for result in results.values())
    likelihoods = {name: BandpowerLikelihood(result, k_max=k_max) for name, result in results.items()}
    count = min(_NODES, *((len(own.k) + 1) // 2 for own in likelihoods.values()))
    nodes, systems = np.linspace(0, k_max, 2 * count + 1)[1::2], []
    for name, own in likelihoods.items():
        hats = np.array([np.interp(own.k_needed, nodes, unit) for unit in np.eye(count)])
        systems.append(own._least_squares(hats * templates[name](own.k_needed)))

    def misfit(design: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, float]:
        terms = np.linalg.lstsq(design, data)[0]
        return terms, float(np.sum((data - design @ terms) ** 2))

    line, chi2, stacked = np.ones(count), 0.0, np.concatenate([data for _, data in systems])
    for _ in range(20):  # the amplitudes and the line in turn
        scaled = [design * misfit((design @ line)[:, None], data)[0] for design, data in systems]
        line, chi2 = misfit(np.vstack(scaled), stacked)
    return chi2 - sum(misfit(*system)[1] for system in systems), (len(systems) - 1) * (count - 1)


def _agreement(tests: Mapping[str, Test]) -> Agreement:
    found = {
        name: Tension(chi2=chi2, degrees_of_freedom=freedom, probability=chdtrc(freedom, chi2))
        for name, (chi2, freedom) in tests.items()
        if freedom > 0
    }
    agree = all(test.probability > _FALSE_ALARM / len(found) for test in found.values())
    return Agreement(agree=agree if found else None, tests=found)


def _warnings(results: Mapping[str, Result], agreement: Agreement) -> Iterator[Finding]:
    """Those of all parts, then their disagreement, and then those of only some."""
    said = {
        str(each): each for result in results.values() for each in result.findings if each.kind == "warning"
    }
    by = {text: [name for name, result in results.items() if text in result.warnings] for text in said}
    yield from (said[text] for text, names in by.items() if len(names) == len(results))
    if agreement.agree is False:
        yield warning(
            "parts_disagree",
            "{agreement} The joint errors do not allow for that: look for the part that stands out, and "
            "check its randoms, its weights and its own report.",
            agreement=str(agreement),
        )
    for text, names in by.items():
        if len(names) < len(results):
            own = said[text]
            yield own.replace(
                template="{parts}: " + own.template, values=own.values | {"parts": ", ".join(names)}
            )


def _notes(results: Mapping[str, Result], joint: JointResult) -> Iterator[Finding]:
    for own in joint.distances.bins if joint.distances and not joint.cosmology else ():
        seen = float(np.linalg.norm([joint.parts[name].bao_significance or 0 for name in own.parts]))
        if seen < (bao.DETECTED if results[own.parts[0]].multipoles else DETECTED):
            yield note(
                "weak_bao",
                "At z = {redshift:g} the BAO are seen at no more than {significance:.1f}σ, so the distances "
                "mostly show the range that was searched.",
                redshift=own.redshift,
                significance=seen,
            )
    if not joint.distances and any(result.geometry for result in results.values()):
        template = (
            "Some part has too few bins for the BAO, or no estimate of anisotropy: there are no distances."
        )
        yield note("no_distances", template)
