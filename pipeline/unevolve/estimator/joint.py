"""Joins the results of independent parts that share a cosmology, and tests whether they agree.

The parts' noise is independent, but what their priors add is not: two caps hold the same kind of galaxy, and
so are equally far from a prior's centre. That share of the errors is therefore not averaged down.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from unevolve.config.parameters import describe
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator import dilation
from unevolve.estimator.exchange import distances_of
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.estimator.linear import balanced_inverse
from unevolve.estimator.result import Result, plain

FORMAT = 1
#: The chance that parts which agree are said not to, by any of the tests.
_FALSE_ALARM = 0.01
#: Spectra are compared at up to this many wavenumbers: about one for each two bins of a small survey.
_NODES = 6
#: The least significance of the BAO, in σ, at which distances mean something.
_DETECTED = 2.0
Block = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Mean:
    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    freedom: int


def weighted_mean(blocks: Sequence[Block], labels: Sequence[Sequence[Any]]) -> Mean:
    """The least-squares estimate of each label, in the order in which they first appear.

    The weights W and χ² take the parts for independent, and so lean on no likeness of their tracers. The
    covariance is W C Wᵀ, where C has s_i s_jᵀ between two parts for each prior that moves them by s.

    Args:
        blocks: Each has the same `names`; and `parameters`, `covariance`, and perhaps `by_prior`.
        labels: For each block, what each of its names measures; None to leave it out.
    """
    by_prior = _comparable(blocks)
    flat = [label for own in labels for label in own]
    kept = np.flatnonzero([label is not None for label in flat])
    design = np.array(
        [[flat[i] == label for label in dict.fromkeys(flat) if label is not None] for i in kept], float
    )
    values = np.array([block["parameters"][name]["value"] for block in blocks for name in block["names"]])[
        kept
    ]

    def covariance(priors: Sequence[str]) -> np.ndarray:
        total = block_diag(*(block["covariance"] for block in blocks))
        for prior in priors:
            shifts = [own.get(prior, np.zeros(len(blocks[0]["names"]))) for own in by_prior]
            total += np.outer(*[np.concatenate(shifts)] * 2) - block_diag(*(np.outer(s, s) for s in shifts))
        return total[np.ix_(kept, kept)]

    precision = balanced_inverse(covariance(()))
    weights = np.linalg.solve(design.T @ precision @ design, design.T @ precision)
    mean, every = weights @ values, sorted({name for own in by_prior for name in own})
    misses = values - design @ mean
    return Mean(
        mean, weights @ covariance(every) @ weights.T, misses @ precision @ misses, len(kept) - len(mean)
    )


def _comparable(blocks: Sequence[Block]) -> list[dict[str, np.ndarray]]:
    """Each block's `by_prior`, with names that mean the same in all.

    A prior that was learnt from halos has its own axes in each part. The symmetric root of all that it adds
    has none, and takes the parts to be moved the same way.
    """
    scale, found = np.sqrt(np.diag(blocks[0]["covariance"])), []
    for block in blocks:
        shifts = {name: np.array(each) for name, each in block.get("by_prior", {}).items()}
        if learnt := [shifts.pop(name) / scale for name in list(shifts) if name.startswith("learnt")]:
            _, sizes, axes = np.linalg.svd(learnt, full_matrices=False)
            shifts |= {f"learnt {i}": row * scale for i, row in enumerate(axes.T * sizes @ axes)}
        found.append(shifts)
    return found


def f_sigma8(start: Cosmology, values: Mapping[str, float], redshift: float) -> float:
    """That of a cosmology with some `values` changed."""
    inside = {name: describe(name).inside(values[name]) for name in vars(start) if name in values}
    inside["sigma8"] = values.get("sigma8", start.sigma8)
    return replace(start, **inside).f_sigma8(redshift, values.get("growth_rate"))


def join(results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum], start: Cosmology) -> Result:
    """The content of the joint result.json.

    Args:
        results: Each part's, by its name.
        templates: The power of the config's cosmology at each part's redshift.
        start: That cosmology.
    """
    bins: dict[float, list[str]] = {}
    for name in sorted(results, key=lambda name: results[name]["redshift"]):
        bins.setdefault(results[name]["redshift"], []).append(name)
    free = next(iter(results.values()))["provenance"]["config"]["cosmology"]["free"]
    tests: dict[str, tuple[float, int]] = {}
    joint: Result = {
        "format": FORMAT,
        "warnings": [],
        "notes": [],
        "parts": {name: _part(result) for name, result in results.items()},
    }
    if free:
        joint["cosmology"], tests["cosmology"] = _cosmology(list(results.values()), free, start)
    if all(map(distances_of, results.values())):
        joint["distances"], tests["distances"] = _distances(results, bins, free)
    if all(np.any(result["window"]) for result in results.values()):
        tests["shape"] = _shape(results, templates)
    joint["agreement"] = _agreement({name: test for name, test in tests.items() if test[1] > 0})
    joint["warnings"] = [*_warnings(results, joint["agreement"])]
    joint["notes"] = [*_notes(results, joint)]
    return plain(joint)


def _part(result: Result) -> Result:
    found = result.get("cosmology")
    return {
        "redshift": result["redshift"],
        "k_max": result["k_edges"][-1],
        "k_trusted": result["k_trusted"],
        "bao_significance": result["bao"] and result["bao"]["significance"],
        "cosmology": found
        and {
            word: found[word] for word in ("names", "parameters", "covariance", "chi2", "degrees_of_freedom")
        },
        "distances": distances_of(result),
        "warnings": result["warnings"],
    }


def _described(names: Sequence[str], values: np.ndarray, covariance: np.ndarray) -> Result:
    entries = zip(names, values, np.sqrt(np.diag(covariance)), strict=True)
    parameters = {name: {"value": value, "error": error} for name, value, error in entries}
    return {"names": list(names), "parameters": parameters, "covariance": covariance}


def _cosmology(
    results: Sequence[Result], free: Sequence[str], start: Cosmology
) -> tuple[Result, tuple[float, int]]:
    """fσ8 follows from the rest, at the mean redshift. A free growth rate belongs to its own redshift."""
    redshifts, blocks = sorted({result["redshift"] for result in results}), [r["cosmology"] for r in results]
    names = [
        name for name in blocks[0]["names"] if name in free and (name != "growth_rate" or len(redshifts) == 1)
    ]
    if not names:
        return _described([], np.empty(0), np.empty((0, 0))), (0.0, 0)
    mean = weighted_mean(blocks, [[n if n in names else None for n in block["names"]] for block in blocks])
    values, jacobian, redshift = mean.values, np.eye(len(names)), float(np.mean(redshifts))
    if len(names) == len(free):

        def derived(point: np.ndarray) -> float:
            return f_sigma8(start, dict(zip(names, point, strict=True)), redshift)

        steps = np.diag([describe(name).step / 100 for name in names])
        slopes = [(derived(values + step) - derived(values - step)) / (2 * step.sum()) for step in steps]
        values, jacobian = np.append(values, derived(values)), np.vstack([jacobian, slopes])
        names = [*names, "f_sigma8"]
    found = _described(names, values, jacobian @ mean.covariance @ jacobian.T)
    return found | {"redshift": redshift}, (mean.chi2, mean.freedom)


def _distances(
    results: Mapping[str, Result], bins: Mapping[float, Sequence[str]], free: Sequence[str]
) -> tuple[Result, tuple[float, int]]:
    """Those of each redshift, and the covariance of all."""
    if free:
        blocks = [results[name]["cosmology"]["distances"] for names in bins.values() for name in names]
        mean = weighted_mean(blocks, [[(b["redshift"], name) for name in b["names"]] for b in blocks])
        names, covariance, test = blocks[0]["names"], mean.covariance, (mean.chi2, mean.freedom)
        places = np.arange(len(mean.values)).reshape(len(bins), -1)
        each = [_described(names, mean.values[own], covariance[np.ix_(own, own)]) for own in places]
    else:
        joined = [dilation.joined([results[name] for name in names]) for names in bins.values()]
        each = [distances_of({"dilation": own}) or {} for own, _ in joined]
        covariance = block_diag(*(own["covariance"] for own in each))
        test = sum(chi2 for _, chi2 in joined), 2 * (len(results) - len(bins))
    rows = [
        {"redshift": z, "parts": names, **own} for (z, names), own in zip(bins.items(), each, strict=True)
    ]
    return {"bins": rows, "covariance": covariance}, test


def _shape(results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum]) -> tuple[float, int]:
    """χ² and its degrees of freedom, for one spectrum that all parts share but for their amplitudes.

    Each part's spectrum is its template times a broken line, which is fitted through its own window.
    """
    k_max = min(result["k_edges"][-1] for result in results.values())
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


def _agreement(tests: Mapping[str, tuple[float, int]]) -> Result:
    found = {
        name: {"chi2": chi2, "degrees_of_freedom": freedom, "probability": stats.chi2.sf(chi2, freedom)}
        for name, (chi2, freedom) in tests.items()
    }
    agree = all(test["probability"] > _FALSE_ALARM / len(found) for test in found.values())
    return {"agree": agree if found else None, "tests": found}


def agreement_line(agreement: Mapping[str, Any]) -> str:
    if agreement["agree"] is None:
        return "The parts measure nothing in common, so their agreement is not tested."
    tests = (
        f"{name}: chi2 = {test['chi2']:.1f} for {test['degrees_of_freedom']} (p = {test['probability']:.2g})"
        for name, test in agreement["tests"].items()
    )
    return f"The parts {'agree' if agreement['agree'] else 'do NOT agree'}. In their {'; '.join(tests)}."


def _warnings(results: Mapping[str, Result], agreement: Mapping[str, Any]) -> Iterator[str]:
    said = dict.fromkeys(warning for result in results.values() for warning in result["warnings"])
    by = {text: [name for name, result in results.items() if text in result["warnings"]] for text in said}
    yield from (text for text, names in by.items() if len(names) == len(results))
    if agreement["agree"] is False:
        yield (
            f"{agreement_line(agreement)} The joint errors do not allow for that: look for the part that "
            "stands out, and check its randoms, its weights and its own report."
        )
    yield from (f"{', '.join(names)}: {text}" for text, names in by.items() if len(names) < len(results))


def _notes(results: Mapping[str, Result], joint: Result) -> Iterator[str]:
    for own in joint["distances"]["bins"] if "distances" in joint and "cosmology" not in joint else ():
        seen = float(np.linalg.norm([results[name]["bao"]["significance"] for name in own["parts"]]))
        if seen < _DETECTED:
            yield (
                f"At z = {own['redshift']:g} the BAO are seen at no more than {seen:.1f}σ, so the distances "
                "mostly show the range that was searched."
            )
    if "distances" not in joint and any("geometry" in result for result in results.values()):
        yield "Some part has too few bins for the BAO, or no estimate of anisotropy: there are no distances."
