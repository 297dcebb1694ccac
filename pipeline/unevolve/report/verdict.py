"""Whether to believe a result: one verdict, from its warnings and its checks."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from unevolve.results.findings import Finding

#: Why a result cannot be used, and the codes of the warnings that say so. Other warnings only limit its use.
GRAVE = {
    "the BAO are not detected": ("bao_not_detected",),
    "the dilation α is at the edge of its prior": ("bao_at_limit",),
    "the fit of the initial field did not converge": ("data_unconverged",),
    "the config does not describe the data": (
        "bao_distortion", "empty_regions", "missing_slab", "mock_linear_power", "wrong_bias",
        "wrong_quadrupole",
    ),
    "the mocks do not describe the data": ("chi2_far", "tracer_chi2", "wrong_shape"),
    "the estimate is too far from the point at which the mocks were made": (
        "far_from_fiducial", "last_pass_moved",
    ),
    "the validation found a bias": ("bandpower_bias", "parameter_bias"),
    "the validation found error bars of the wrong size": (
        "alpha_coverage", "bandpower_coverage", "parameter_coverage",
    ),
    "the parts disagree": ("parts_disagree",),
}  # fmt: skip


class Verdict(NamedTuple):
    level: Literal["pass", "care", "fail"]
    headline: str
    reason: str

    def __str__(self) -> str:
        return f"{self.headline} {self.reason}"


def judge(findings: Iterable[Finding], passed: str, limits: Sequence[str] = ()) -> Verdict:
    """The verdict on a result.

    Args:
        findings: Those of the result and of its validation. Blinding is no fault.
        passed: Sentences that say what was checked, for a result that has no fault.
        limits: Sentences that limit its use, beside the warnings.
    """
    codes = [each.code for each in findings if each.kind == "warning" and each.code != "blinded"]
    if reasons := [reason for reason, grave in GRAVE.items() if set(grave) & set(codes)]:
        text = ", and ".join(reasons)
        sentence = f"{text[0].upper()}{text[1:]}. See the warnings."
        return Verdict("fail", "Do not use this result.", sentence)
    if codes or limits:
        read = "Read the warning first." if len(codes) == 1 else f"Read the {len(codes)} warnings first."
        return Verdict("care", "Use this result with care.", " ".join([*limits, *[read] * bool(codes)]))
    return Verdict("pass", "This result passed its checks.", passed)
