"""Takes the baryon acoustic oscillations (BAO) out of a linear power spectrum."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

from unevolve.cosmology.power import PowerSpectrum

#: In h/Mpc: the BAO's period in k, and the range beyond which a spectrum is left as it is.
_PERIOD = 0.06
_RANGE = 0.004, 1.5
#: The broadband keeps what varies more slowly than this many periods, or than this span of ln k.
_PERIODS, _LONGEST, _SHORTEST = 5.0, 3.0, 0.8
#: Oscillations of less than this share of the power are not taken for BAO.
_FAINTEST = 1e-3
#: The derivative that is penalised. A higher one gives a sharper filter.
_ORDER = 3
_KNOT_SPACING = 0.08


def eisenstein_hu(k: np.ndarray, omega_m: float, omega_b: float, h: float) -> np.ndarray:
    """Eisenstein & Hu's (1998) transfer function with the baryons' suppression but no BAO. k is in h/Mpc."""
    matter, baryons, share = omega_m * h**2, omega_b * h**2, omega_b / omega_m
    horizon = 44.5 * h * np.log(9.83 / matter) / np.sqrt(1 + 10 * baryons**0.75)
    floor = 1 - 0.328 * np.log(431 * matter) * share + 0.38 * np.log(22.3 * matter) * share**2
    gamma = omega_m * h * (floor + (1 - floor) / (1 + (0.43 * k * horizon) ** 4))
    q = k * (2.7255 / 2.7) ** 2 / gamma
    log = np.log(2 * np.e + 1.8 * q)
    return log / (log + (14.2 + 731 / (1 + 62.5 * q)) * q**2)


def without_wiggles(power: PowerSpectrum, omega_m: float, omega_b: float, h: float) -> PowerSpectrum:
    """The broadband of `power`, at the same k.

    ln P is fitted by a spline that is too stiff to follow the BAO, plus as much as the table shows of the two
    sharp features of a broadband: the turnover and the baryons' step. A table without BAO is left as it is.
    """
    inside = (power.k > _RANGE[0] / 2) & (power.k < _RANGE[1] * 2)
    if inside.sum() < 4 * _ORDER:
        return power  # too few points to show an oscillation
    k, log_power = power.k[inside], np.log(power.power[inside])
    turnover = 2 * np.log(eisenstein_hu(k, omega_m, 0, h))
    step = 2 * np.log(eisenstein_hu(k, omega_m, omega_b, h)) - turnover
    columns = np.column_stack([log_power, turnover, step])
    rough = columns - _smoothed(k, columns, np.clip(_PERIODS * _PERIOD / k, _SHORTEST, _LONGEST))
    weighted = rough * np.sqrt(np.gradient(np.log(k)))[:, None]
    shares = lsq_linear(weighted[:, 1:], weighted[:, 0], (0, 1), "bvls", tol=1e-14).x
    residual = rough[:, 0] - rough[:, 1:] @ shares
    wiggles = np.zeros_like(power.k)
    wiggles[inside] = residual * _taper(k) * _presence(k, residual)
    return power.scaled(np.exp(-wiggles))


def _presence(k: np.ndarray, residual: np.ndarray) -> float:
    """1 if `residual` oscillates as fast as the BAO do, and 0 if it is only a broadband that fits poorly."""
    fast = residual - _smoothed(k, residual, np.full_like(k, _SHORTEST))
    strongest = fast[(k > _PERIOD) & (k < 5 * _PERIOD)]
    rms = np.sqrt(np.mean(strongest**2)) if strongest.size else 0
    return float(np.clip(rms / _FAINTEST - 1, 0, 1))


def _smoothed(k: np.ndarray, columns: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Penalised splines in ln k through each column, which smooth away waves shorter than `span` in ln k."""
    x = np.log(k)
    intervals = max(int(np.ceil((x[-1] - x[0]) / _KNOT_SPACING)), _ORDER)
    spacing = (x[-1] - x[0]) / intervals
    knots = x[0] + spacing * np.arange(-3, intervals + 4)
    basis = BSpline.design_matrix(x, knots, 3, extrapolate=True)
    derivative = np.diff(np.eye(basis.shape[1]), _ORDER, axis=0) / spacing**_ORDER
    span = np.interp(np.linspace(x[0], x[-1], len(derivative)), x, span)
    penalty = derivative * (span[:, None] / (2 * np.pi)) ** _ORDER
    weighted = basis.T.multiply(np.gradient(x))
    normal = (weighted @ basis).toarray() + spacing * penalty.T @ penalty
    return basis @ np.linalg.solve(normal, weighted @ columns)


def _taper(k: np.ndarray) -> np.ndarray:
    """1 where there are BAO, falling smoothly to 0 at the ends of their range."""
    depth = np.minimum(np.log(k / _RANGE[0]), np.log(_RANGE[1] / k))
    return np.sin(np.pi / 2 * np.clip(depth, 0, 1)) ** 2
