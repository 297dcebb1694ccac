"""Scores whose statistics are known in closed form, in the shape that the stages store them."""

import numpy as np

from unevolve.config import config_from_dict
from unevolve.estimator.checks import coverage
from unevolve.estimator.fits import Fits
from unevolve.estimator.layout import Layout, Mocks
from unevolve.estimator.settings import EstimatorSettings
from unevolve.estimator.summary import bao, dilation
from unevolve.estimator.summary.result import assemble
from unevolve.results import files
from unevolve.results.record import plain
from unevolve.results.run import Result

K_TABLE = np.geomspace(1e-4, 20, 2000)


def on_json(function):
    """The same function, from the content of a result.json and to JSON."""
    return lambda content, *others: plain(function(Result.from_json(content), *others))


validate = on_json(coverage.validate)
fit_bao = on_json(bao.fit_bao)
fit_dilation = on_json(dilation.fit_dilation)
bandpower_table = on_json(files.bandpower_table)


def smooth_power(k):
    return 2e4 * (k / 0.02) / (1 + (k / 0.02) ** 2.2)


def wiggly_power(k, alpha=1.0, amplitude=1.0):
    return smooth_power(k) * (
        1 + amplitude * 0.06 * np.sin(105 * k / alpha) * np.exp(-((k / alpha / 0.25) ** 2))
    )


class CoupledBins:
    """E = H Θ_realised + P (λ − λ₀) + offset + Gaussian noise of covariance `residual`.

    Without `coupling` and `correlation`, b, H and J are those of the Wiener filter.
    """

    def __init__(self, bins=20, coupling=0.0, correlation=0.0, excess=1.0, side=375.0, catch_all=True):
        self.edges = np.linspace(0, 0.4, bins + 1)
        edges = np.append(self.edges, 0.45) if catch_all else self.edges
        self.nodes = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(8) + 0.5) / 8
        self.weights = self.nodes**2 / (self.nodes**2).sum(1, keepdims=True)
        k, modes = self.average(lambda k: k), np.ceil(np.diff(edges**3) * side**3 / (6 * np.pi**2))
        self.layout = Layout(k, modes, self.average(smooth_power), catch_all)
        theta = self.layout.bandpowers
        self.wiener = 1 / (1 + 20 * np.exp((6 * k) ** 2) / theta)
        self.bias = modes * self.wiener / (2 * theta)
        scale = self.bias * np.sqrt(2 / modes)
        offset = np.subtract.outer(np.arange(len(k)), np.arange(len(k)))
        lobes = coupling * ((offset == 1) - 0.5 * (offset == -1) - 0.3 * (offset == 2))
        self.response = (np.eye(len(k)) + lobes) * np.outer(scale, scale)
        rest = scale * np.sqrt(excess * (1 - self.wiener**2))
        self.residual = (correlation + (1 - correlation) * np.eye(len(k))) * np.outer(rest, rest)
        self.values = {}

    def with_parameters(self, slopes, information, noise):
        """Add parameters that act as the bandpower changes `slopes`, with `information` of their own."""
        layout, self.values = self.layout, dict.fromkeys(slopes, 1.0)
        self.layout = Layout(
            layout.k, layout.modes, layout.bandpowers, layout.catch_all, tuple(slopes), (1.0,) * len(slopes)
        )
        lift = np.vstack([np.eye(layout.bands), *slopes.values()])
        self.response, self.residual = lift @ self.response @ lift.T, lift @ self.residual @ lift.T
        self.response[layout.bands :, layout.bands :] += information
        self.residual[layout.bands :, layout.bands :] += noise
        self.bias = lift @ self.bias
        return self

    @property
    def covariance(self):
        slopes = self.response[:, : self.layout.bands]
        return (slopes * self.layout.cosmic_variance) @ slopes.T + self.residual

    def average(self, power):
        return (power(self.nodes) * self.weights).sum(1)

    def draw(self, rng, count, truth=None, fixed=False):
        layout = self.layout
        truth = layout.fiducial if truth is None else np.asarray(truth)
        own = np.tile(truth, (count, 1))
        if not fixed:
            own[:, : layout.bands] *= rng.chisquare(layout.modes, (count, layout.bands)) / layout.modes
        scale = np.sqrt(np.diag(self.residual)) + 1e-100
        values, vectors = np.linalg.eigh(self.residual / np.outer(scale, scale))
        noise = rng.standard_normal(own.shape) @ (vectors * np.sqrt(np.abs(values))).T * scale
        scores = self.bias + (own - layout.fiducial) @ self.response.T + noise
        common = {"chi2": 1e5, "evaluations": 50, "converged": True, "truth": truth}
        return [
            {"scores": e, "realised": s, "cross": s * self.wiener, "auto": s * self.wiener, **common}
            for e, s in zip(scores, own[:, : layout.bands], strict=True)
        ]

    def mocks(self, rng, count, fixed=False):
        return Mocks.of(self.layout, self.draw(rng, count, fixed=fixed), not fixed)

    def rows(self, columns=None):
        return [
            {
                "column": c,
                "change": 3 * self.response[:, c],
                "injected": 3,
                "evaluations": 9,
                "converged": True,
            }
            for c in (range(self.layout.size) if columns is None else columns)
        ]

    def fit(self, scores, **changes):
        layout = self.layout
        bins = {"edges": self.edges, "k": layout.k, "modes": layout.modes, "fiducial": layout.bandpowers}
        bins |= {"catch_all": layout.catch_all, "observed_fraction": 1.0}
        bins["quadrature"] = {"k": self.nodes, "weight": self.weights}
        fit = {"scores": scores, "chi2": 1e5, "evaluations": 50, "converged": True, "templates": []}
        return fit | {"bins": bins, "parameters": layout.parameters, "values": layout.values} | changes

    def assemble(self, scores, mocks, *settings, rows=None, finer=None, values=None, injected=(), **changes):
        """The result and the refit, with `settings` as for --set."""
        box = {"box": {"size": 375.0, "mesh": 64}, "bins": {"width": float(self.edges[1])}}
        calibration = {"cosmology": {"k": K_TABLE, "power": wiggly_power(K_TABLE)}, "values": values or {}}
        config, fit = config_from_dict(box, overrides=settings), self.fit(scores, **changes)
        rows = self.rows() if rows is None else rows
        return plain(
            assemble(
                EstimatorSettings.of(config), Fits(calibration, fit, mocks, rows, finer or {}, injected)
            )[:2]
        )

    def noiseless(self, truth, *settings, count=200):
        """The result for data whose scores lie just where `truth` puts them."""
        mocks = self.draw(np.random.default_rng(0), count)
        bias = np.array(self.assemble(self.bias, mocks, *settings)[0]["joint"]["noise_bias"])
        return self.assemble(bias + self.response @ (truth - self.layout.fiducial), mocks, *settings)
