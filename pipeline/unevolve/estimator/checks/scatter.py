"""How the estimates of a suite of catalogues scatter, beside the errors that they quote."""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np


class Scatter(TypedDict):
    count: int
    mean: float
    mean_error: float
    #: The standard deviation of the estimates, and the rms of their quoted errors.
    scatter: float
    quoted_error: float
    #: The first over the second, and the error of that ratio.
    ratio: float
    ratio_error: float
    #: The true value, if it is known. The pulls are taken about it, and else about the mean.
    truth: float | None
    pulls: list[float]
    pull_rms: float


def scatter_of(values: np.ndarray, errors: np.ndarray, truth: float | None = None) -> Scatter | None:
    """None without two estimates that have errors.

    A pull is (x − truth) / σ. About the mean of N values it is (x − mean) / σ × √(N / (N − 1)), which has
    unit variance too. The ratio's error is that of a standard deviation s, with the sample's kurtosis κ:
    δs / s = √((κ − (N − 3) / (N − 1)) / 4N). κ is at least 3, as a small sample misses its tails.
    """
    used = np.isfinite(values) & (errors > 0)
    values, errors, count = values[used], errors[used], int(used.sum())
    if count < 2:
        return None
    mean, scatter, quoted = values.mean(), values.std(ddof=1), np.sqrt(np.mean(errors**2))
    misses = (values - mean) * np.sqrt(count / (count - 1)) if truth is None else values - truth
    kurtosis = max(np.mean((values - mean) ** 4) / values.var() ** 2, 3) if scatter else 3
    return Scatter(
        count=count,
        mean=float(mean),
        mean_error=float(scatter / np.sqrt(count)),
        scatter=float(scatter),
        quoted_error=float(quoted),
        ratio=float(scatter / quoted),
        ratio_error=float(scatter / quoted * np.sqrt((kurtosis - (count - 3) / (count - 1)) / (4 * count))),
        truth=truth,
        pulls=(misses / errors).tolist(),
        pull_rms=float(np.sqrt(np.mean((misses / errors) ** 2))),
    )


def scatter_text(summary: Mapping[str, Scatter]) -> str:
    """A table with a line for each estimate, and what its columns are."""
    known = any(own["truth"] is not None for own in summary.values())
    rows = [["", "catalogues", "mean", "scatter", "quoted error", "scatter / error", "rms pull"]]
    rows[0] += ["mean − truth"] * known
    for name, own in summary.items():
        digits = max(1 - int(np.floor(np.log10(max(own["mean_error"], own["quoted_error"] / 1000)))), 0)
        error = f" ± {own['mean_error']:.{digits}f}"
        rows.append(
            [
                name,
                str(own["count"]),
                f"{own['mean']:.{digits}f}{error}",
                f"{own['scatter']:.{digits}f}",
                f"{own['quoted_error']:.{digits}f}",
                f"{own['ratio']:.2f} ± {own['ratio_error']:.2f}",
                f"{own['pull_rms']:.2f}",
            ]
        )
        if known:
            rows[-1].append(
                "" if own["truth"] is None else f"{own['mean'] - own['truth']:+.{digits}f}{error}"
            )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    about = "the truth, or the mean where no truth is given" if known else "the mean"
    return "\n".join(
        [
            *lines,
            "The scatter is the standard deviation of the estimates, and the quoted error is the rms of",
            f"their errors. A pull is an estimate's distance from {about}, over its error.",
        ]
    )
