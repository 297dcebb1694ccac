"""Weights by luminosity, for a flux-limited catalogue."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: The galaxies of a shell in which weights are normalised, which fixes their mean to a few percent.
_SHELL = 400
#: A redshift below this is mostly peculiar velocity.
_NEAREST = 0.002
#: Magnitudes beyond these, about the median, stand for none.
_BRIGHTEST, _FAINTEST = -15.0, 6.0


def real_magnitudes(values: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """With NaN for placeholders such as 99 and −99, which stand out `among` these or other magnitudes."""
    among = values if among is None else among
    known = among[np.isfinite(among)]
    offset = values - (np.median(known) if known.size else 0.0)
    return np.where((offset > _BRIGHTEST) & (offset < _FAINTEST) & (values != 0), values, np.nan)


class LightWeights(NamedTuple):
    """Luminosity to a power, scaled at each depth so that Σ w = Σ w².

    The weighted density is then that of equal points with the same shot noise, at every distance, which is
    what the selection, the likelihood and the mocks take it for. Magnitudes below 0 are absolute.
    """

    power: float
    #: The magnitude that is given to a galaxy without one.
    usual: float
    depths: np.ndarray = np.zeros(1)
    log_scales: np.ndarray = np.zeros(1)

    @classmethod
    def of(cls, magnitude: np.ndarray, redshift: np.ndarray, power: float) -> LightWeights:
        """From a catalogue, or from an even sample of it."""
        if not (known := np.isfinite(magnitude)).any():
            return cls(0.0, 0.0)
        bare, depth = cls(power, float(np.median(magnitude[known]))), np.maximum(redshift, _NEAREST)
        weight = bare(magnitude, redshift)
        shells = np.array_split(np.argsort(depth, kind="stable"), max(len(depth) // _SHELL, 1))
        middles, scales = np.transpose(
            [(depth[shell].mean(), weight[shell].sum() / np.sum(weight[shell] ** 2)) for shell in shells]
        )
        return bare._replace(depths=middles, log_scales=np.log(scales))

    def __call__(self, magnitude: np.ndarray, redshift: np.ndarray) -> np.ndarray:
        depth, fainter = np.maximum(redshift, _NEAREST), np.nan_to_num(magnitude - self.usual)
        fainter -= 5 * np.log10(depth) if self.usual > 0 else 0
        return 10 ** (-0.4 * self.power * fainter) * np.exp(np.interp(depth, self.depths, self.log_scales))
