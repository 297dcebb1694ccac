"""A survey of three parts, from a blinded run to cobaya's likelihood."""

import json
import re
import shutil

import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from stack_support import common_folder
from unevolve.cli.main import main
from unevolve.config.joint_config import as_parts
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.summary.blinding import Secret
from unevolve.launch.joint_run import Whole
from unevolve.launch.run import Run
from unevolve.parallel import on_root
from unevolve.results.cosmology import Estimate, measured
from unevolve.store.rundir import RunDirectory

CONFIG = """\
[box]
size = 560.0
mesh = 18
[model]
smoothing = 0.0
likelihood = "poisson"
dynamics = "zeldovich"
redshift_space = true
[truth]
solver = "model"
[data]
mask = "cells.txt"
nz = "nz.txt"
number_density = 1e-3
noise_power = 0.0
[parameters]
estimate = ["anisotropy"]
[estimator]
mocks = 4
[optimizer]
tolerance = 0.3
row_tolerance = 0.1
max_evaluations = 6
[bins]
width = 0.0125
k_max = 0.1
[blinding]
secret = "secret.txt"
"""
PART = """
[parts.{name}]
box.origin = [{near}, -280.0, -280.0]
box.rotation = [{ra}, 0, 0]
cosmology.redshift = {z}
data.redshift_range = {limits}
data.mask = "{ra}.txt"
"""
PHRASE = "seven grey herons"


def result(folder):
    return json.loads((folder / "result.json").read_text())


def write_survey(folder, count):
    (folder / "secret.txt").write_text(PHRASE + "\n")
    np.savetxt(folder / "nz.txt", [[0.1, 1e-3], [0.6, 1e-3]])
    for ra in (10, 190):
        np.savetxt(folder / f"{ra}.txt", [(ra + a, d) for a in range(-8, 8) for d in range(-8, 8)])
    near, far = (
        {"near": 510, "z": 0.28, "limits": [0.2, 0.36]},
        {"near": 930, "z": 0.44, "limits": [0.36, 0.52]},
    )
    parts = [
        PART.format(name=name, ra=ra, **own)
        for name, ra, own in (("N1", 190, near), ("S1", 10, near), ("N2", 190, far))
    ]
    (folder / "a.toml").write_text(CONFIG + "".join(parts[:count]))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The config, its blinded run, and a copy of that which has been unblinded."""
    write_survey(folder := tmp_path_factory.mktemp("parts"), 3)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("answer", "field", "error", "survey", "comparison"):
            patch.setattr(f"unevolve.report.page.{name}_pictures", lambda _: [])
        assert main(["run", str(folder / "a.toml"), "--out", str(folder / "blind")]) == 0
    shutil.copytree(folder / "blind", folder / "true")
    (folder / "saved.txt").write_bytes(f"{PHRASE}\r\n".encode("utf-16"))
    assert main(["unblind", str(folder / "true"), "--secret", str(folder / "saved.txt")]) == 0
    return folder / "a.toml", folder / "blind", folder / "true"


def test_python_shows_and_draws_a_blinded_run_blinded(runs):
    for directory in runs[1:]:
        whole = unevolve.load_result(directory)
        distance = whole.distances["bins"][0]["parameters"]["DM_over_rd"]
        assert measured(Estimate(**distance)) in repr(whole)
        assert ("BLINDED" in whole._repr_html_()) == (directory == runs[1])
        assert whole.plot("distances").axes[0].lines[0].get_ydata() == pytest.approx(distance["value"])


def test_one_report_has_each_part_the_joint_result_and_their_agreement(runs, capsys):
    joint, page = result(runs[2]), (runs[2] / "report.html").read_text("utf-8")
    assert [own["parts"] for own in joint["distances"]["bins"]] == [["N1", "S1"], ["N2"]]
    assert set(joint["agreement"]["tests"]) == {"distances", "shape"} and "The parts " in page
    assert all(f"parts/{name}/report.html" in page for name in joint["parts"]) and "could not be" not in page
    alone = result(runs[2] / "parts" / "N2")
    assert alone["geometry"]["rotation"] == [190, 0, 0]
    for name, entry in joint["distances"]["bins"][1]["parameters"].items():
        assert entry == pytest.approx(alone["dilation"][name], rel=1e-3)
    assert main(["status", str(runs[2])]) == 0 and "Joint report" in capsys.readouterr().out
    assert main(["export", str(runs[2]), "linear_map", "--to", str(runs[2].parent / "a.npy")]) == 2
    assert "parts/N1" in capsys.readouterr().err


@pytest.mark.slow
def test_cobayas_own_likelihood_reads_the_distances(runs, tmp_path):
    cobaya = pytest.importorskip("cobaya")
    # It looks for its download of other surveys' files, though it reads none of them.
    (tmp_path / "data" / "bao_data").mkdir(parents=True)
    (tmp_path / "data" / "bao_data" / "version.dat").write_text("v999")
    files = {"path": str(runs[2]), "measurements_file": "bao_mean.txt", "cov_file": "bao_cov.txt"}
    other, distances = Cosmology(omega_m=0.27, h=0.7), result(runs[2])["distances"]
    point = {"H0": 70, "ombh2": other.omega_b * 0.49, "omch2": (0.27 - other.omega_b) * 0.49, "mnu": 0}
    model = cobaya.get_model(
        {"likelihood": {"bao.generic": files}, "theory": {"camb": {"path": "global"}}, "params": point},
        packages_path=str(tmp_path),
    )
    misses = [
        own["parameters"][name]["value"] - of(own["redshift"]) / other.sound_horizon
        for own in distances["bins"]
        for name, of in (("DM_over_rd", other.comoving_distance), ("DH_over_rd", other.hubble_distance))
    ]
    chi2 = misses @ np.linalg.solve(distances["covariance"], misses)
    assert -2 * model.loglike({}, return_derived=False) == pytest.approx(chi2, rel=0.01)


def test_blinding_moves_the_answer_and_keeps_the_checks(runs):
    blind, true = (result(run / "parts" / "N1") for run in runs[1:])
    assert blind["blinded"] and "blinded" not in true and "BLINDED" in result(runs[1])["warnings"][0]
    along, across = Secret(PHRASE).stretch(Cosmology(), 0.28)
    moved = blind["parameters"]["anisotropy"]["value"] - true["parameters"]["anisotropy"]["value"]
    assert moved == pytest.approx((along - across) / 3) and abs(moved) > 1e-3
    assert np.abs(np.subtract(blind["power"], true["power"]) / true["fiducial"]).max() > 0.02
    assert all(blind[key] == true[key] for key in ("reconstruction", "mocks", "comparison", "error"))


def test_no_file_outside_the_checkpoints_has_a_true_number_or_the_secret(runs, capsys):
    config, blind, true = runs
    own = result(true / "parts" / "N1")
    numbers = [
        *own["power"],
        *own["score"],
        own["parameters"]["anisotropy"]["value"],
    ]
    assert main(["run", str(config), "--out", str(blind)]) == 0
    assert main(["export", str(blind / "parts" / "N1"), "bandpowers", "--to", str(blind / "p.json")]) == 0
    texts = ["".join(capsys.readouterr())]
    texts += [
        p.read_text("latin-1") for p in blind.rglob("*.*") if p.is_file() and "checkpoints" not in p.parts
    ]
    assert len(texts) > 20 and "BLINDED" in texts[0]
    # Their first seven digits, which a table and JSON both have.
    words = [re.match(r"[-0.]*(\d\.?){7}", repr(x))[0] for x in numbers]
    assert not [word for word in [PHRASE, *words] if any(word in text for text in texts)]
    assert words[0] in (true / "parts" / "N1" / "bandpowers.txt").read_text()


def test_unblinding_computes_nothing_and_needs_the_secret(runs, capsys, tmp_path):
    config, blind, true = runs
    for name in ("N1", "S1", "N2"):
        assert RunDirectory(blind / "parts" / name).present() == RunDirectory(true / "parts" / name).present()
    (tmp_path / "guess.txt").write_text("six grey herons")
    assert main(["unblind", str(blind), "--secret", str(tmp_path / "guess.txt")]) == 2
    assert main(["run", str(config), "--out", str(blind), "--set", "blinding.secret="]) == 2
    assert "is blinded" in capsys.readouterr().err and result(blind / "parts" / "S1")["blinded"]
    before = (true / "result.json").read_bytes()
    assert main(["run", str(config), "--out", str(true), "--set", "blinding.secret="]) == 0
    assert (
        capsys.readouterr().err.count("Nothing to compute") == 3
        and (true / "result.json").read_bytes() == before
    )


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_change_neither_the_blinded_parts_nor_their_join(comm, tmp_path_factory, no_figures):
    folder, keys = (
        common_folder(comm, tmp_path_factory),
        ["box.mesh=14", "bins.width=0.03", "bins.k_max=0.06"],
    )
    on_root(comm, lambda: write_survey(folder, 2))

    def outputs(name, ranks):
        unevolve.run(folder / "a.toml", folder / name, overrides=keys, comm=ranks)
        joint, part = result(folder / name), result(folder / name / "parts" / "S1")
        assert part["blinded"] and list(joint["parts"]) == ["N1", "S1"]
        return np.divide(part["power"], part["error"])

    shared = outputs("all", comm)
    if comm.size > 1 and comm.rank == 0:
        assert shared == pytest.approx(outputs("alone", MPI.COMM_SELF), abs=0.05)


@pytest.mark.parametrize(
    "lost", [(), ("unevolve.json",), ("unevolve.json", ".blinded"), ("unevolve.json", "checkpoints")]
)
def test_no_config_without_blinding_runs_in_a_blinded_directory(tmp_path, lost):
    write_survey(tmp_path, 2)
    whole = Whole.of(as_parts(tmp_path / "a.toml", ()), tmp_path / "run")
    whole.directory.expect(whole.last_checkpoints)
    run = whole.runs["N1"]
    run.adopt()
    run.directory.manifest(run.tasks[-1].checkpoint).touch()
    for name in lost:
        (run.directory.path / name).rename(tmp_path / name)
    (tmp_path / "b.toml").write_text((tmp_path / "a.toml").read_text().replace("parts.N1", "parts.north"))
    configs = as_parts(tmp_path / "b.toml", ["blinding.secret="])
    with pytest.raises(unevolve.InputError, match="is blinded"):
        Whole.of(configs, tmp_path / "run")
    with pytest.raises(unevolve.InputError, match="is blinded"):
        Run.of(configs["north"], tmp_path / "run" / "parts" / "north")
    with pytest.raises(unevolve.InputError, match="is blinded"):
        Run.of(configs["north"], run.directory.path.rename(tmp_path / "alone"))
