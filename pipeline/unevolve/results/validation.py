"""The content of validation.json. A blinded run refuses trials that follow its data, so all is shown."""

from unevolve.results.record import ABSENT, Array, Record, Shown
from unevolve.results.trust import Binned


class Sensitivity(Record):
    """What the test for a bias can see. Biases are in units of the quoted error.

    Attributes:
        detectable_bias: The least mean pull that draws a warning. A true bias of this size is found in half
            of all validations.
        floor: What that would be with endless validation mocks, as they all share one calibration.
        more_trials_to_halve: The further validation mocks that halve it. None if the floor forbids that.
        factor_to_halve: By which the validation mocks and the calibration's mocks must both be multiplied to
            halve it. None if what no mock lowers, such as a prior's part of the error, forbids that.
    """

    detectable_bias: Shown[float]
    floor: Shown[float]
    more_trials_to_halve: Shown[int | None]
    factor_to_halve: Shown[float | None]


class Pulls(Record):
    """Honest errors give an `rms` from `least_rms`, for truths at the priors' centres, to 1."""

    mean: Shown[float]
    rms: Shown[float]
    mean_error: Shown[float] = ABSENT
    least_rms: Shown[float] = ABSENT
    median_error: Shown[float] = ABSENT
    sensitivity: Shown[Sensitivity] = ABSENT


class BandpowerPulls(Record):
    rms: Shown[float]
    rms_error: Shown[float]
    least_rms: Shown[float] = 1.0
    within_1_sigma: Shown[float]
    within_2_sigma: Shown[float]
    chi2_per_bin: Shown[float]
    worst_k: Shown[float]
    worst_mean: Shown[float]
    worst_significance: Shown[float]
    #: That of the median bin.
    sensitivity: Shown[Sensitivity] = ABSENT


class AlphaPulls(Pulls):
    truth: Shown[Array]
    pulls: Shown[Array]
    scatter: Shown[float]
    within_68: Shown[float]
    within_95: Shown[float]
    alpha_parallel: Shown[Pulls | None] = None
    alpha_perpendicular: Shown[Pulls | None] = None


class Resolution(Record):
    """How far a finer N-body solver moves the estimates, in σ."""

    shift: Shown[Array]
    noise: Shown[Array]
    parameter_shift: Shown[dict[str, float]]
    pairs: Shown[int]
    refinement: Shown[float]
    limit: Shown[float]


class Validation(Binned):
    trials: Shown[int]
    pulls: Shown[Array]
    mean_pull: Shown[Array]
    mean_pull_error: Shown[Array]
    rms_pull: Shown[Array]
    #: For each bin.
    detectable_bias: Shown[Array] = ABSENT
    bandpowers: Shown[BandpowerPulls | None]
    parameter_pulls: Shown[dict[str, Array]]
    parameters: Shown[dict[str, Pulls]]
    unconverged: Shown[int]
    resolution: Shown[Resolution | None]
    alpha: Shown[AlphaPulls | None]
    expansion_mean_pull: Shown[Array | None] = None
