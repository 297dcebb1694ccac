import base64
import re

import numpy as np
import pytest

import unevolve
from problems import analysis_of, survey_files
from score_models import K_TABLE, CoupledBins, wiggly_power
from support import make_mesh, scatter
from unevolve.parallel import on_root
from unevolve.report.contents import Contents
from unevolve.report.page import _bandpowers, _checks
from unevolve.results.run import Result
from unevolve.stages import report
from unevolve.stages.report import View

EVERY_REPORT = {"linear_slices", "transfer", "convergence", "response", "fisher"}
OF_EACH_TRACER = {"data_slices", "spectra", "nonlinear_slices"}
OF_BANDPOWERS = {"bandpowers", "bao", "covariance"}


def analysed(folder, **sections):
    np.savetxt(folder / "power.txt", np.c_[K_TABLE, wiggly_power(K_TABLE)])
    config = {
        "box": {"size": [200.0, 240.0, 160.0], "mesh": [10, 12, 8]},
        "cosmology": {"power": str(folder / "power.txt")},
        "model": {"dynamics": "linear"},
        "truth": {"solver": "model"},
        "bins": {"width": 0.015, "k_max": 0.15},
        "estimator": {"mocks": 8},
    }
    unevolve.run(config | sections, folder / "run")
    figures = {path.stem: path.read_bytes() for path in (folder / "run" / "figures").iterdir()}
    page = (folder / "run" / "report.html").read_text("utf-8")
    assert page.count("<table>") == len(re.findall(r'class="caption"><small>\w', page)) > 0
    assert page.count('class="verdict') == 1 and page.index('class="verdict') < page.index("<h2")
    return page, figures


def test_the_page_holds_every_figure_and_refers_to_nothing_outside(tmp_path):
    page, figures = analysed(tmp_path)
    assert set(figures) == EVERY_REPORT | OF_EACH_TRACER | OF_BANDPOWERS | {"comparison"}
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    shown = {
        base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in links if link[0] != "#"
    }
    assert shown == set(figures.values())
    assert 'role="alert"' not in page


def test_warnings_come_first_and_a_users_text_stays_text(tmp_path):
    rng, hostile = np.random.default_rng(1), tmp_path / "<script>$x^&.npy"
    np.save(hostile, rng.standard_normal((10, 12, 8)))
    np.save(tmp_path / "mask.npy", rng.random((10, 12, 8)) < 0.7)
    np.save(tmp_path / "delta.npy", 0.5 * rng.standard_normal((10, 12, 8)))
    files = {"field": str(tmp_path / "delta.npy"), "mask": str(tmp_path / "mask.npy")}
    page, _ = analysed(
        tmp_path, data={**files, "templates": [str(hostile)]}, optimizer={"max_evaluations": 3}
    )
    assert page.index("Do not use this result") < page.index("did not converge in") < page.index("<h2")
    assert "<script" not in page
    assert "&lt;script&gt;$x^&amp;.npy" in page


@pytest.mark.slow
def test_tracers_a_projection_and_parameters_with_fixed_bandpowers(tmp_path):
    np.savetxt(tmp_path / "kernel.txt", [[0, 0.005], [160, 0.005]])
    page, figures = analysed(
        tmp_path,
        tracers={"red": {}, "lens": {"kernel": str(tmp_path / "kernel.txt")}},
        parameters={"estimate": ["red.bias"], "fix_bandpowers": True},
        validation={"trials": 3},
    )
    own = {f"{kind}_{name}" for kind in OF_EACH_TRACER for name in ("red", "lens")}
    assert set(figures) == EVERY_REPORT | own | {"validation", "comparison_red"}
    assert re.search(r">red.bias</td>.*linear bias</td><td>[\d.]+ ± [\d.]+</td>", page)


@pytest.mark.parametrize(
    ("sigmas", "said"), [(1, "They agree (+1.0σ)"), (4, "only roughly (+4.0σ)"), (18, "do NOT agree (+18σ")]
)
def test_chi2_has_a_verdict_even_without_a_warning_and_so_has_each_bin(sigmas, said, monkeypatch):
    model = CoupledBins(4)
    result = model.noiseless(model.layout.fiducial)[0]
    result["reconstruction"]["chi2"] += sigmas * result["mocks"]["chi2_error"]
    result |= {"k_trusted": 0.2, "trust": ["trusted", "trusted", "undetermined", "untrusted"]}
    contents = Contents(Result.from_json(result), *[None] * 10)
    monkeypatch.setattr("unevolve.report.page.comparison_pictures", lambda _: [])
    text = " ".join(_checks(contents).lines)
    assert said in text
    assert "Trusted up to k = 0.2; undetermined from k = 0.2 to 0.3; untrusted from k = 0.3 to 0.4" in text
    assert [row[0][0] for row in _bandpowers(contents).tables[0].rows] == ["0", "0", "?", "†"]


@pytest.mark.mpi
@pytest.mark.parametrize("axis", range(3))
def test_a_slice_is_the_mean_of_the_observed_cells_of_a_slab(comm, engine, axis):
    mesh, rng = make_mesh(comm, engine=engine), np.random.default_rng(axis)
    field, observed = rng.standard_normal(mesh.box.shape), rng.random(mesh.box.shape) < 0.5
    view = View(mesh, np.array([0, 0.1]), axis)
    slab = np.ma.array(field, mask=~observed).take(range(round(24 / mesh.box.cell_size[axis])), axis)
    found = view.image(scatter(mesh, field), scatter(mesh, observed) > 0)
    np.testing.assert_allclose(found, slab.mean(axis).filled(np.nan))


@pytest.mark.mpi
def test_a_large_slice_is_averaged_down(comm, monkeypatch):
    monkeypatch.setattr(report, "_MOST_PIXELS", 3)
    mesh = make_mesh(comm)
    field = np.random.default_rng(1).standard_normal(mesh.box.shape)
    found = View(mesh, np.array([0, 0.1]), 2).image(scatter(mesh, field))
    np.testing.assert_allclose(found, field[:, :, :3].reshape(3, 4, 3, 3, 3).mean((1, 3, 4)))


@pytest.mark.mpi
@pytest.mark.parametrize("flat_axis", [None, 0])
def test_the_spectrum_of_masked_or_projected_noise_is_its_stated_level(comm, tmp_path, flat_axis):
    folder, observed = survey_files(comm, tmp_path), np.random.default_rng(1).random((48, 48)) < 0.6
    mask = observed if flat_axis == 0 else np.broadcast_to(observed, (4, 48, 48))
    on_root(comm, lambda: np.save(folder / "holes.npy", mask))
    keys = [
        "data.mask=holes.npy",
        "model.line_of_sight=x",
        *(["data.kernel=kernel.txt"] if flat_axis == 0 else []),
    ]
    (probe,) = analysis_of(comm, *keys, folder=folder, shape=(4, 48, 48)).scene.probes
    view = View(probe.mesh, np.array([0, 1.2]), 0)
    modes = view.modes(probe.white_noise((1,)), probe)
    assert view.power(modes, modes, probe) == pytest.approx(
        view.binning.mean(probe.noise_power())[:1], rel=0.12
    )
