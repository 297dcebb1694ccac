"""Whether a survey's α∥ follows a stretch along the line of sight, and its α⊥ stays.

    python benchmarks/validation/cone_stretch.py CATALOGUES FITS OUT [--stretch 1.08]

CATALOGUES and FITS are the two folders of `bao_truths.py ... cone`. The galaxies and the randoms of each cone
are moved away from their mean distance by one factor, and are fitted again. Both fits see the same galaxies,
so their difference has far less noise than a slope across cones with different truths.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from bao_catalogues import FIDUCIAL
from bao_statistics import NAMES, Fits, jackknife
from bao_truths import RIVALS, Record, family, held_at, records_in, run_without_mocks, write_config
from common import print_table
from finished import kept
from independent_hods import REDSHIFT
from unevolve.results.record import plain

MIDDLE = float(FIDUCIAL.comoving_distance(REDSHIFT))


def stretched(distance: np.ndarray, stretch: float) -> np.ndarray:
    return MIDDLE + stretch * (distance - MIDDLE)


def write_stretched(source: Path, out: Path, stretch: float) -> Path:
    table = Table.read(source)
    table["Z"] = FIDUCIAL.redshift_at(stretched(FIDUCIAL.comoving_distance(table["Z"]), stretch))
    table.write(out / source.name, overwrite=True)
    return out / source.name


def refit(source: Path, record: Record, like: Record, out: Path, stretch: float) -> Record:
    config = write_config(write_stretched(source, out, stretch), record, out, held_at(like))
    distance = FIDUCIAL.comoving_distance(record["redshift"])
    true = np.array(record["true"]) / [stretch, stretched(distance, stretch) / distance]
    return plain(record | run_without_mocks(config, like) | {"true": true})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("catalogues", "fits", "out"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--stretch", type=float, default=1.08)
    options = parser.parse_args()
    out, stretch = options.out, options.stretch
    out.mkdir(parents=True, exist_ok=True)
    write_stretched(options.catalogues / "randoms.fits", out, stretch)
    before, after = records_in(options.fits, "cone"), []
    runs = {family(record): record for record in before if record["whole"]}
    for record in before:
        name = f"cone-{record['box']}-{record['turns']}"
        source, like = options.catalogues / f"{name}.fits", runs[family(record)]
        after.append(kept(out / f"{name}.json", partial(refit, source, record, like, out, stretch)))

    def response(old: Fits, new: Fits) -> np.ndarray:
        """The change of each ln α by the linear estimator, over the true change of ln α∥."""
        change = np.log(new.true / old.true)
        return (change + new.steps - old.steps).mean(0) / change[:, 0].mean()

    pairs = {name: (Fits.of(before, name), Fits.of(after, name)) for name in ("field", *RIVALS)}
    true = np.log(pairs["field"][1].true / pairs["field"][0].true).mean(0)
    rows = [[name, *jackknife(response, *pair, form=".2f")] for name, pair in pairs.items()]
    print_table(
        [f"the response of {len(before)} cones", *NAMES.values()],
        [["the truth", *(f"{each:.2f}" for each in true / true[0])], *rows],
    )


if __name__ == "__main__":
    main()
