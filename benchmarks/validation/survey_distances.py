"""The distances of one survey from `--for cosmology`, beside those from `--for bao`.

    python benchmarks/speed/lpt_survey.py FOLDER --area 1500
    python benchmarks/validation/survey_distances.py FOLDER [--set KEY=VALUE]

Both runs are given the survey's true h. `--set` is for the cosmology's `init` alone.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import unevolve
from common import command, print_table
from unevolve.cosmology.model import Cosmology

#: That of lpt_survey.py.
TRUTH = Cosmology(omega_m=0.28, h=0.72, sigma8=0.84)


def run(folder: Path, goal: str, settings: list[str]) -> unevolve.Result:
    config, files = (
        folder / f"{goal}.toml",
        (folder / "galaxies-0.fits", "--randoms", folder / "randoms-0.fits"),
    )
    known = [f"cosmology.h={TRUTH.h}", *settings]
    config.write_text(command("init", "--from", *files, "--for", goal, settings=known).output)
    command("run", config, "--out", folder / goal)
    return unevolve.load_result(folder / goal)


def rows(bao: unevolve.Result, joint: unevolve.Result) -> Iterator[list[str]]:
    z = joint.redshift
    truths = {"DM_over_rd": float(TRUTH.comoving_distance(z)), "DH_over_rd": TRUTH.hubble_distance(z)}
    for name, distance in truths.items():
        found = bao.dilation[name], joint.cosmology["distances"]["parameters"][name]
        yield [
            name,
            f"{distance / TRUTH.sound_horizon:.2f}",
            *(f"{own['value']:.2f} ± {own['error']:.2f}" for own in found),
            f"{found[1]['error'] / found[0]['error']:.2f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda path: Path(path).absolute())
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    bao, joint = run(options.folder, "bao", []), run(options.folder, "cosmology", options.set)
    print_table(["", "truth", "`--for bao`", "`--for cosmology`", "ratio of the errors"], rows(bao, joint))
    for name in ("sigma8", "omega_m"):
        own = joint.cosmology["parameters"][name]
        print(f"{name} = {own['value']:.3f} ± {own['error']:.3f}, and is truly {getattr(TRUTH, name)}.")


if __name__ == "__main__":
    main()
