"""The BAO of HOD catalogues whose dilations are known, by the field-level fit and by standard reconstruction.

    python benchmarks/validation/bao_truths.py CATALOGUES OUT {box,cone} [--whole] [--set KEY=VALUE]

CATALOGUES is the directory of `bao_catalogues.py`. Each catalogue goes through `init --for bao`, which is not
told its cosmology. The first of each density and cosmology then goes through `run`. The others skip the
mocks, and take the bias and the response to the wiggles from that run; with --whole, all are run whole.
With --like and other settings of the fit, it also gives their effect on each catalogue. Prints the BAO
tables of docs/accuracy.md.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from mpi4py import MPI

from bao_boxes import HELD_OUT, KEPT, SIZE
from bao_catalogues import CONES_PER_BOX, DENSITIES, cone_dilations
from bao_statistics import NAMES, agreement, cosmic_variance, paired, report
from finished import kept
from independent_hods import REDSHIFT
from unevolve.bao.bins import Range
from unevolve.bao.result import wiggles_of
from unevolve.bao.template import Response
from unevolve.bao.window import Window
from unevolve.commands.inspect import config_for
from unevolve.config.load import load_config
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.summary.template_fit import template_fits
from unevolve.io.sky.coordinates import directions
from unevolve.launch.local import compute
from unevolve.launch.run import Run
from unevolve.results.record import plain

Record = dict[str, Any]
RIVALS = "standard", "standard_tuned"
#: The fit's model has none of these, whose values in a config are for the mocks.
_OF_MOCKS = "bias2", "bias_laplacian", "fingers_of_god"


def write_config(catalogue: Path, truth: Record, out: Path, settings: list[str]) -> Path:
    if "size" in truth:
        known = [f"box.size={truth['size']}", f"cosmology.redshift={REDSHIFT}", "model.redshift_space=true"]
    else:
        known = [f"data.randoms={catalogue.parent / 'randoms.fits'}"]
    config = out / f"{catalogue.stem}.toml"
    config.write_text(config_for(catalogue, known + settings, "bao"))
    return config


def run_without(config: Path, *stages: str) -> dict[str, Any]:
    """What each of the other stages stores."""
    run = Run.of(load_config(config), config.with_suffix(""), MPI.COMM_SELF)
    tasks = [task for task in run.tasks if task.stage not in stages]
    compute(run, tasks, run.scan(), MPI.COMM_SELF, check_inputs=False, adopt=True)
    return {task.stage: run.directory.open(task.checkpoint).meta for task in tasks}


def run_whole(config: Path) -> Record:
    stored = run_without(config, "report")
    result = stored["assemble"]["result"]
    methods = {"field": result} | result["methods"]
    return {
        "whole": True,
        "redshift": result["redshift"],
        "bias": stored["calibrate"]["values"]["bias"],
        "methods": {name: {key: own[key] for key in ("bao", "dilation")} for name, own in methods.items()},
    }


def held_at(like: Record | None) -> list[str]:
    """Settings for `init` that take the bias from the whole run `like`, if there is one."""
    held = ["fit=[]", f"bias={like['bias']}", *(f"{name}=0" for name in _OF_MOCKS)] if like else []
    return [f"parameters.{each}" for each in held]


def run_without_mocks(config: Path, like: Record) -> Record:
    """With the responses of the whole run `like`."""
    stored, loaded = run_without(config, "mock", "assemble", "report"), load_config(config)
    power, smooth = (PowerSpectrum.of(stored["calibrate"][name]) for name in ("cosmology", "fiducial"))
    keys = loaded.bao
    fits = template_fits(
        Window.of(stored["window"]["window"]),
        stored["reconstruct"]["blocks"],
        {name: Response(**own["bao"]["response"]) for name, own in like["methods"].items()},
        wiggles_of(power, smooth, "cosmology.power"),
        Range(keys.k_min, keys.k_max, keys.broadband),
    )
    methods = {}
    for name, fit in fits.items():
        values, covariance = fit.posterior.moments()
        estimates = zip(NAMES, values, np.sqrt(np.diag(covariance)), strict=True)
        dilation = {key: {"value": value, "error": error} for key, value, error in estimates}
        methods[name] = {"bao": fit.bao(smooth).to_json(), "dilation": dilation}
    return {"whole": False, "redshift": loaded.cosmology.redshift, "methods": methods}


def controls(folder: Path, truth: Record) -> np.ndarray:
    """`cosmic_variance` of the part of the N-body box that a catalogue holds."""
    linear = np.load(folder / f"halos{truth['box']}.npz")["linear"]
    linear = np.transpose(linear, np.roll(range(3), truth["turns"]))
    cosmology = Cosmology(**truth["cosmology"])
    if "size" in truth:
        return cosmic_variance(linear, truth["true_size"], cosmology, REDSHIFT, 2, np.ones_like(linear))
    randoms = Table.read(folder / "randoms.fits")
    distance = Cosmology(**truth["cosmology"], w0=truth["w0"]).comoving_distance(randoms["Z"])
    points = directions(randoms["RA"], randoms["DEC"]) * distance[:, None] - truth["origin"]
    # Coarse cells keep the randoms' shot noise out of the window.
    coarse = np.histogramdd(points % SIZE, KEPT // 4, [(0, SIZE)] * 3)[0]
    window = np.kron(coarse / (coarse + coarse.max() / 2), np.ones((4, 4, 4)))
    return cosmic_variance(linear, SIZE, cosmology, REDSHIFT, 0, window)


def measure(catalogue: Path, out: Path, settings: list[str], like: Record | None) -> Record:
    truth = json.loads(catalogue.with_suffix(".json").read_text())
    config = write_config(catalogue, truth, out, settings + held_at(like))
    found = run_without_mocks(config, like) if like else run_whole(config)
    if "size" in truth:
        true = truth["alpha_parallel"], truth["alpha_perpendicular"]
    else:
        true = cone_dilations(truth["box"], truth["w0"], found["redshift"])
    return plain(truth | found | {"true": true, "controls": controls(catalogue.parent, truth)})


def family(truth: Record) -> str:
    """Catalogues of one family can share their mocks."""
    return json.dumps([truth["cosmology"], truth.get("density")], sort_keys=True)


def records_in(folder: Path, kind: str) -> list[Record]:
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"{kind}-*.json"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("catalogues", "out"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("kind", choices=["box", "cone"])
    parser.add_argument("--boxes", type=int, nargs="*", default=HELD_OUT)
    parser.add_argument("--numbers", type=int, nargs="*", help="which of each box's catalogues")
    parser.add_argument("--whole", action="store_true", help="give every catalogue its own mocks")
    parser.add_argument("--set", action="append", default=[], help="for `init`")
    parser.add_argument("--compare", type=Path, help="a run, whose methods' difference is judged by these")
    parser.add_argument(
        "--like", type=Path, help="another OUT, which lends its mocks and is compared with this"
    )
    options = parser.parse_args()
    out, kind = options.out, options.kind
    out.mkdir(parents=True, exist_ok=True)
    suffix, count = (".npy", len(DENSITIES)) if kind == "box" else (".fits", CONES_PER_BOX)

    runs = {family(each): each for each in records_in(options.like or out, kind) if each["whole"]}
    for number in options.numbers or range(count):
        for box in options.boxes:
            name = f"{kind}-{box}-{number}"
            key = family(json.loads((options.catalogues / f"{name}.json").read_text()))
            like = None if options.whole else runs.get(key)
            make = partial(measure, options.catalogues / f"{name}{suffix}", out, options.set, like)
            runs.setdefault(key, kept(out / f"{name}.json", make))
    records = records_in(out, kind)
    boxes, whole = {each["box"] for each in records}, sum(each["whole"] for each in records)
    print(f"{len(records)} catalogues from {len(boxes)} N-body boxes; {whole} were run whole.")
    report(records, "field", RIVALS)
    if options.like:
        others = {(each["box"], each["turns"]): each for each in records_in(options.like, kind)}
        paired(records, [others[each["box"], each["turns"]] for each in records], "field")
    if options.compare:
        agreement(records, json.loads((options.compare / "result.json").read_text()), RIVALS)


if __name__ == "__main__":
    main()
