"""What `query` advises can be done."""

import re
import shlex

import numpy as np

from unevolve.cli.main import main
from unevolve.config.joint_config import load_parts
from unevolve.launch.joint_run import Whole

CONFIG = """\
box = {size = 560.0, mesh = 12, origin = [510.0, -280.0, -280.0]}
model = {smoothing = 0.0, likelihood = "poisson", dynamics = "zeldovich", redshift_space = true}
truth = {solver = "model"}
[data]
mask = "cells.txt"
nz = "nz.txt"
number_density = 1e-3
noise_power = 0.0
redshift_range = [0.2, 0.36]
[parts.north]
cosmology.redshift = 0.28
"""


def test_the_command_advised_for_a_part_without_maps_is_accepted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("nz.txt", [[0.1, 1e-3], [0.6, 1e-3]])
    np.savetxt("cells.txt", [(ra, dec) for ra in range(-8, 8) for dec in range(-8, 8)])
    (tmp_path / "CONFIG").write_text(CONFIG)
    whole = Whole.of(load_parts("CONFIG"), "out")
    whole.directory.expect(whole.last_checkpoints)
    whole.runs["north"].adopt()
    assert main(["query", "out/parts/north", "--at", "a.csv", "--to", "b.csv"])
    advice = shlex.split(re.search(r"`unevolve (sample .*?)`", capsys.readouterr().err)[1])

    started = []
    monkeypatch.setattr(
        "unevolve.launch.joint_run._run_parts", lambda whole, names, *_: started.append(names)
    )
    assert not main(advice)
    assert started == [["north"]]
