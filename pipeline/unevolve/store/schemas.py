"""The records that stages pass to each other, as their checkpoints hold them.

Lists by bin run over the bins that have modes, with the catch-all above `bins.k_max` last. A key is
`NotRequired` where only some runs have it, or where a released version did not store it.
"""

from typing import Any, NotRequired, TypedDict


class Table(TypedDict):
    """The arguments of a `PowerSpectrum`."""

    k: list[float]
    power: list[float]


class Transfer(TypedDict):
    """√(P_truth / P_model) of one tracer, and the correlation of the two fields."""

    k: list[float]
    transfer: list[float]
    correlation: list[float]


class Pivot(TypedDict):
    """A first estimate, at which the mocks are then made."""

    #: A smooth spectrum; and the data's own bandpowers, which full-size mocks are given exactly.
    #: Where the cosmology is estimated, its spectrum gives both.
    power: Table
    bandpowers: NotRequired[list[float]]
    values: dict[str, float]
    #: The response from which it was found.
    response: list[list[float]]


class TracerFit(TypedDict):
    """The bias and nuisance parameters at which mocks look like the data, and how well they do."""

    values: dict[str, float]
    chi2: float
    summaries: int


class Calibration(TypedDict):
    """The point about which the estimator is linear."""

    #: The linear power of [cosmology], with its BAO; and the fiducial, which is the prior.
    cosmology: Table
    fiducial: Table
    #: The parameters that differ from their defaults.
    values: dict[str, float]
    transfer: list[Transfer]
    pivot: NotRequired[Pivot]


class BlockLabels(TypedDict):
    """What a `Statistic` declares of its block."""

    k: list[float]
    reads_map: bool
    needs_hod: bool
    replaces_below: float
    #: The template of each of its parameters, and the standard deviation of that parameter's prior.
    nuisance: dict[str, tuple[list[float], float]]


class BaoLikelihood(TypedDict):
    """What a cosmology takes from the template fit of [bao_fit]."""

    #: −2 ln of the likelihood over that without BAO, at each of `alpha` by each of `alpha_ap`.
    alpha: list[float]
    alpha_ap: list[float]
    chi2: list[list[float]]
    #: The template's r_d, in Mpc/h.
    sound_horizon: float
    #: In σ.
    significance: float
    #: The χ² that the template leaves, and its degrees of freedom.
    misfit: tuple[float, int]


class Fit(TypedDict):
    """What is kept of every MAP. A mock that was measured without a fit has no scores and no templates."""

    #: E for each bin, then G for each estimated parameter.
    scores: list[float]
    #: The values of each other statistic. A release stored them unnamed: see `released_fits`.
    blocks: dict[str, list[float]]
    #: The data's fit says what those are.
    labels: NotRequired[dict[str, BlockLabels]]
    #: That of the same galaxies' BAO, where they have had a second fit.
    bao: NotRequired[BaoLikelihood]
    #: For the report: each tracer's multipoles and counts in cells, or None for a map.
    statistics: NotRequired[list[dict[str, Any] | None]]
    #: The best amplitude of each template.
    templates: list[float]
    chi2: float
    evaluations: int
    converged: bool


class Bins(TypedDict):
    edges: list[float]
    k: list[float]
    modes: list[float]
    fiducial: list[float]
    catch_all: bool
    #: `k` and `weight`, each [bin][node], which average a theory over a bin's modes.
    quadrature: dict[str, list[list[float]]]
    observed_fraction: float


class DataFit(Fit):
    history: dict[str, list[float]]
    bins: Bins
    #: The estimated parameters, and their fiducial values.
    parameters: list[str]
    values: list[float]


class MockFit(Fit):
    """Bandpowers are those of the mock's linear field, of its product with the MAP, and of the MAP."""

    realised: NotRequired[list[float]]
    cross: NotRequired[list[float]]
    auto: NotRequired[list[float]]
    #: The bandpowers of the spectrum that it was drawn from.
    ensemble: NotRequired[list[float]]
    #: Those of a calibration box.
    bins: NotRequired[Bins]
    #: The parameters that a pivot can move.
    values: NotRequired[dict[str, float]]
    #: The optimiser's last step scale, from which a row starts.
    scale: NotRequired[float]


class Occupied(TypedDict):
    """One box of halos: its bandpowers as a mock has them, and a fit for each occupation."""

    realised: list[float]
    ensemble: list[float]
    occupations: list[Fit]


class TrialFit(Fit):
    """Where the tracer model was fitted again, the scores and summaries are corrected for that."""

    #: The ensemble's bandpowers, then the estimated parameters.
    truth: list[float]
    #: With `cosmology.free`: the `value`, `error` and `truth` of each parameter, derived ones too.
    cosmology: NotRequired[dict[str, dict[str, float]]]


class Row(TypedDict):
    """The response of one mock to a small change."""

    #: What was changed: a bin, or an estimated, fitted or cosmological parameter. And by how much.
    column: int
    injected: float
    #: The changes of the scores and of the other statistics.
    change: list[float]
    blocks: dict[str, list[float]]
    #: For a cosmological parameter: the change of the ensemble's bandpowers.
    ensemble: NotRequired[list[float]]
    evaluations: int
    converged: bool


class Refit(TypedDict):
    """The next round's fiducial: this one's times `factor` at `k`, with these parameters."""

    k: list[float]
    factor: list[float]
    values: dict[str, float]
