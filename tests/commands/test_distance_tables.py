"""Tables as supernova and galaxy-distance people have them give a clean table's result, or name the cause."""

import gzip
import json
import shlex
import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

import unevolve
from made_up_map import COSMOLOGY, made_up_distances, made_up_map
from unevolve.cli.main import main
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.io.tables.writing import write_matrix
from unevolve.workflow.maps.survey_map import write_map

CLEAN = made_up_distances()
RA, DEC, Z, MU, ERROR = CLEAN.values()
SKY, CZ = SkyCoord(RA, DEC, unit="deg"), Z * LIGHT_SPEED
PLACE, MODULI = {"ra": RA, "dec": DEC, "z_cmb": Z}, {"mu": MU, "mu_err": ERROR}
ANGLES, VPEC = {"ra": RA, "dec": DEC}, np.linspace(-400, 400, len(Z))
Z_HD, MPC = (1 + Z) / (1 + VPEC / LIGHT_SPEED) - 1, 10 ** (MU / 5 - 5)
ETA = np.log10((1 + Z) * COSMOLOGY.comoving_distance(Z) / 0.72 / MPC)


@pytest.fixture(scope="module")
def map_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / "map.h5"
    write_map(made_up_map(), path)
    return str(path)


@pytest.fixture
def compare(map_file, tmp_path, monkeypatch, capsys):
    """The result, or the message of the refusal."""
    monkeypatch.chdir(tmp_path)

    def run(table, options=""):
        if isinstance(table, dict):
            Table(table).write("a.csv", overwrite=True)
        at = table if isinstance(table, str) else "a.csv"
        status = main(["compare", map_file, "--at", at, "--to", "fit.json", *shlex.split(options)])
        said = capsys.readouterr().err
        assert status in (0, 2), said
        return said if status else json.loads((tmp_path / "fit.json").read_text())

    return run


def assert_same(found, wanted, tolerance=2e-3):
    """In units of the errors."""
    assert isinstance(found, dict), found
    assert (found["rows"], found["warnings"]) == (wanted["rows"], [])
    for name in {"amplitude", "external_flow", "hubble_constant"} & found.keys():
        for part in ("value", "error"):
            assert (
                np.abs(np.subtract(found[name][part], wanted[name][part]) / wanted[name]["error"]).max()
                < tolerance
            )


def test_the_clean_table_gives_the_truth(compare):
    found = compare(CLEAN)
    assert "ra, dec, z_cmb are read" in found["reading"]
    assert "mu is read as distance moduli, with the errors mu_err." in found["reading"]
    for name, true, most in (("amplitude", 1, 0.3), ("hubble_constant", 72, 1)):
        assert abs(found[name]["value"] - true) < 2 * found[name]["error"] < 2 * most


def local_sheet():
    """From the Sun's motion through the CMB, and through the Local Sheet (Tully et al. 2008)."""
    sun = 369.82 * SkyCoord(264.021, 48.253, unit="deg").cartesian.xyz.value
    return CZ - (1 + Z) * ((sun - [-26, 317, -8]) @ SKY.galactic.cartesian.xyz.value)


def thrice(table):
    return {name: np.tile(values, 3) for name, values in table.items()}


OFFSETS = np.repeat([-1.0, 0, 1], len(Z))
MEMBERS = thrice(PLACE | {"Nest": np.arange(1, len(Z) + 1), "<DM>": MU, "e_<DM>": ERROR})
MEMBERS |= {"z_cmb": MEMBERS["z_cmb"] + 0.001 * OFFSETS, "dec": MEMBERS["dec"] + 0.1 * OFFSETS}
TWINS = {
    "DECL": ({"RA": RA, "DECL": DEC, "zCMB": Z} | MODULI, ""),
    "HyperLEDA": (
        {
            "al2000": RA / 15,
            "de2000": DEC,
            "vvir": CZ + 99,
            "v3k": CZ,
            "modbest": MU + 1,
            "e_modbest": 2 * ERROR,
            "mod0": MU,
            "e_mod0": ERROR,
        },
        "",
    ),
    "supergalactic": (
        {"sgl": SKY.supergalactic.sgl.deg, "sgb": SKY.supergalactic.sgb.deg, "Vcmb": CZ} | MODULI,
        "",
    ),
    "named supergalactic": (
        {"u": SKY.supergalactic.sgl.deg, "w": SKY.supergalactic.sgb.deg, "Vcmb": CZ} | MODULI,
        "--set data.position=[1,2,3] --set data.coordinates=supergalactic",
    ),
    "zHD": (ANGLES | {"zHD": Z_HD, "VPEC": VPEC} | MODULI, ""),
    "zHD beside zCMB": (ANGLES | {"zHD": Z_HD, "zCMB": Z} | MODULI, ""),
    "one method": (PLACE | {"DM": MU + 1, "eDM": 2 * ERROR, "DM_tf": MU, "eDM_tf": ERROR}, "--modulus dm_tf"),
    "only one method": (PLACE | {"DMfp": MU, "e_DMfp": ERROR}, ""),
    "supernovae's": (PLACE | {"mu_SNIa": MU, "mu_SNIa_err": ERROR}, ""),
    "DES": (PLACE | {"MU": MU, "MUERR_FINAL": ERROR}, ""),
    "another spelling of the error": (PLACE | {"mu": MU, "e_DM": ERROR}, ""),
    "group's columns first": (
        {"<Vcmb>": CZ + 300, "<DM>": MU + 1, "e_<DM>": ERROR / 2}
        | ANGLES
        | {"Vcmb": CZ, "DM": MU, "e_DM": ERROR},
        "",
    ),
    "group's modulus": (
        PLACE | {"z_cmb": Z + 0.001, "zcmb_group": Z, "mu_group": MU, "mu_err_group": ERROR},
        "",
    ),
    "group's modulus for each member": (MEMBERS, ""),
    "Mpc": (PLACE | {"Dist": MPC, "e_Dist": ERROR * MPC * np.log(10) / 5}, "--modulus Dist --quantity mpc"),
    "ratios": (PLACE | {"logdist_corr": ETA, "logdist_corr_err": ERROR / 5}, ""),
    "named ratios": (PLACE | {"q": ETA, "s": ERROR / 5}, "--modulus q --error s --quantity log-ratio"),
    "Pantheon+": (
        PLACE
        | {
            "MU_SH0ES": MU,
            "MU_SH0ES_ERR_DIAG": np.hypot(ERROR, 540 / CZ),
            "m_b_corr_err_VPEC": 540 / CZ,
            "VPECERR": 0 * Z + 250,
        },
        "",
    ),
    "three measurements": (
        thrice(CLEAN) | {"mu": np.tile(MU, 3) + 0.1 * OFFSETS, "mu_err": np.tile(ERROR, 3) * 3**0.5},
        "",
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_other_columns_give_the_clean_result(compare, name):
    found = compare(*TWINS[name])
    assert_same(found, compare(CLEAN))
    assert ("hubble_constant" in found) == ("ratios" not in name)


def test_the_local_sheet_is_not_the_local_group(map_file):
    sheet, group = (unevolve.query(map_file, ANGLES | {name: local_sheet()}).z_cmb for name in ("Vls", "Vlg"))
    assert np.abs(sheet - Z).max() < 5 / LIGHT_SPEED < 25 / LIGHT_SPEED < np.abs(group - Z).max()


REFUSALS = {
    "--modulus Dist --quantity mpc": (PLACE | {"Dist": MPC, "e_Dist": ERROR}, ""),
    "d_L seems to be a distance": (PLACE | {"d_L": MPC / 3, "e": ERROR}, "--modulus d_L --error e"),
    "does not follow Hubble's law": (PLACE | {"mu": MPC / 3, "mu_err": ERROR}, ""),
    "MURES is typically": (PLACE | {"MURES": ETA, "MUERR": ERROR}, "--modulus MURES --error MUERR"),
    "DMfp, DMtf: choose by --modulus": (PLACE | {"DMtf": MU, "DMfp": MU, "e_DM": ERROR}, ""),
    "plainly the error of DMtf": (PLACE | {"DM": MU, "e_DM": ERROR, "DMtf": MU}, "--modulus DMtf"),
    "several could be meant": (PLACE | {"DM": MU, "e_DM": ERROR, "E_DM": ERROR}, ""),
    "cz_ind may be the row's own": (ANGLES | {"cz_ind": CZ, "cz_group": CZ} | MODULI, ""),
    "no column VPEC": (ANGLES | {"zHD": Z_HD} | MODULI, ""),
    "data.coordinates=galactic or supergalactic": ({"u": RA, "w": DEC, "Vcmb": CZ} | MODULI, ""),
    "ecliptic": ({"elon": RA, "elat": DEC, "Vcmb": CZ} | MODULI, "--set data.position=[1,2,3]"),
    "latitude dec first": (CLEAN, "--set data.position=[2,1,3]"),
    "fV3k seems to be in another frame": (ANGLES | {"fV3k": CZ} | MODULI, "--set data.position=[1,2,3]"),
    "They are 1 objects": ({name: np.repeat(values[0], 50) for name, values in CLEAN.items()}, ""),
    "spread over the sky": (CLEAN | {"ra": 0 * RA + 40, "dec": 0 * DEC + 10}, ""),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_is_ambiguous_is_refused_with_its_cause(compare, words):
    assert words in compare(*REFUSALS[words])


DOUBTS = {
    "data.angle_unit=hours": (CLEAN | {"ra": RA / 15}, ""),
    "data.angle_unit=radians": (CLEAN | {"ra": np.radians(RA), "dec": np.radians(DEC)}, ""),
    "peculiar velocity taken out": (ANGLES | {"zHD": Z_HD} | MODULI, "--set data.position=[1,2,3]"),
    "--scatter 0": (CLEAN | {"VPECERR": 0 * Z + 250}, ""),
    "computed from the redshift": (CLEAN | {"modz": MU}, "--modulus modz --error mu_err"),
    "the group's redshift": (PLACE | {"zcmb_group": Z, "logdist": ETA, "logdist_err": ERROR / 5}, ""),
}


@pytest.mark.parametrize("words", DOUBTS)
def test_what_is_doubtful_is_warned_of(compare, words):
    (warning,) = compare(*DOUBTS[words])["warnings"]
    assert words in warning


def test_every_row_is_accounted_for(compare):
    changed = {name: values.copy() for name, values in CLEAN.items()}
    changed["ra"][:3], changed["dec"][:3] = [-999, -9, np.nan], [-999, -9, 5]
    changed["mu"][3], changed["mu_err"][4], changed["z_cmb"][5] = -99, 0, 0.3
    assert (
        "54 of its 60 rows are used: 3 have no position or redshift; 2 have no distance or no error; 1 "
    ) in compare(changed)["reading"]


def test_a_line_of_names_that_does_not_fit_the_rows_is_refused(map_file, tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[RA, DEC, Z + 0.001, Z], header="RA Dec z helio zcmb")
    with pytest.raises(unevolve.InputError, match="line 1 has 5 names for 4 columns"):
        unevolve.query(map_file, tmp_path / "a.txt")


def test_a_description_that_says_heliocentric_is_not_passed_over(compare):
    table = Table(ANGLES | {"cz": CZ.round()} | MODULI, descriptions={"cz": "Heliocentric velocity"})
    table.write("a.mrt", format="ascii.mrt")
    assert "data.frame=heliocentric" in compare("a.mrt")["warnings"][0]
    assert not compare("a.mrt", "--set data.frame=heliocentric")["warnings"]


def test_a_table_without_any_position_has_no_velocities(map_file):
    found = unevolve.query(map_file, {"ra": [-999], "dec": [-999], "z": [0.02]})
    assert np.isnan(found.covariance(magnitudes=True)).all()
    assert found.outside.all()


def snana_lines():
    rows = zip(RA, DEC, Z, MU, ERROR, strict=True)
    return [
        f"SN: {i if i % 3 else f'2011x{i}'} C1+C2 {' '.join(map(str, row))}" for i, row in enumerate(rows)
    ]


def test_snana_tables_are_read_whole_or_not_at_all(compare, tmp_path):
    names, rows = "VARNAMES:  CID FIELD RA DECL zCMB MU MUERR", snana_lines()
    top = ["DOCUMENTATION:", "  PURPOSE: fit 60 light curves, 1.5 2.5", "DOCUMENTATION_END:", "", "NVAR: 7"]
    lines = [*top, names, "# cut", *rows[:30], names, f"{rows[30]} # odd", *rows[31:], "END:"]
    (tmp_path / "a.FITRES.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    assert_same(compare("a.FITRES.gz"), compare(CLEAN))
    for number, damaged in enumerate(
        [rows[0].replace(" C1+C2", ""), rows[0][4:], names.replace("RA DECL", "DECL RA")]
    ):
        (tmp_path / f"{number}.FITRES").write_text("\n".join([names, *rows, damaged]))
        assert "line 62" in compare(f"{number}.FITRES")


@pytest.mark.parametrize("apart", [False, True])
def test_byte_by_byte_tables_are_read_with_blanks_and_split_angles(compare, tmp_path, apart):
    columns = {"Name": [f"NGC {i}" for i in range(60)], "DMtf": MaskedColumn(MU, mask=np.arange(60) % 2 == 1)}
    columns |= {"place": SKY, "Vcmb": CZ.round().astype(int), "(m-M)": MU, "e_(m-M)": ERROR}
    Table(columns, units={"Vcmb": "km/s"}).write("table.dat", format="ascii.mrt")
    assert "DE-" in (tmp_path / "table.dat").read_text()
    if apart:
        lines = (tmp_path / "table.dat").read_text().splitlines()
        (tmp_path / "ReadMe").write_text("\n".join(lines[:-60]))
        (tmp_path / "table.dat").write_text("\n".join(lines[-60:]))
    assert_same(compare("table.dat"), compare(CLEAN))


@pytest.mark.parametrize("name", ["c.cov", "c.npy", "c.csv", "c.fits"])
def test_a_diagonal_covariance_gives_what_the_errors_do(compare, tmp_path, name):
    table = TWINS["three measurements"][0]
    write_matrix(tmp_path / name, name[1:], np.diag(table["mu_err"] ** 2))
    without_errors = {column: values for column, values in table.items() if column != "mu_err"}
    assert_same(compare(without_errors, f"--covariance {name}"), compare(CLEAN))


def test_a_shared_zero_point_widens_only_the_hubble_constant_and_bad_matrices_are_refused(compare):
    def with_matrix(matrix):
        np.save("c.npy", matrix)
        return compare(CLEAN, "--covariance c.npy")

    plain, found = compare(CLEAN), with_matrix(np.diag(ERROR**2) + 0.05**2)
    assert found["amplitude"] == pytest.approx(plain["amplitude"])
    wanted = np.hypot(plain["hubble_constant"]["error"], 72 * 0.05 * np.log(10) / 5)
    assert found["hubble_constant"]["error"] == pytest.approx(wanted, rel=0.02)
    assert "the table has 60 rows" in with_matrix(np.eye(59))
    assert "not symmetric" in with_matrix(np.tril(np.ones((60, 60))))
    assert "not positive definite" in with_matrix(np.zeros((60, 60)))


@pytest.mark.slow
def test_the_outside_cases_give_their_clean_twins_results(
    outside_data, map_file, tmp_path, monkeypatch, capsys
):
    cases = [path.parent for path in (outside_data / "distance_cases").glob("*/commands.txt")]
    cases = [case for case in cases if "$RUN" in (case / "commands.txt").read_text()]
    assert len(cases) > 10
    for case in cases:
        (tmp_path / case.name).mkdir()
        monkeypatch.chdir(tmp_path / case.name)
        for file in case.iterdir():
            shutil.copyfile(file, file.name)
        commands = [
            shlex.split(line, comments=True) for line in (case / "commands.txt").read_text().splitlines()
        ]
        results = {"query": [], "compare": []}
        for words in (words for words in commands if "$RUN" in words):
            if main([words[1], map_file, *words[3:]]):
                assert "--quantity mpc" in capsys.readouterr().err
            elif words[1] == "compare":
                results["compare"].append(capsys.readouterr().out.splitlines()[1])
            else:
                results["query"].append(Table.read(words[words.index("--to") + 1])["vpec"])
        assert len(set(results["compare"])) <= 1, case.name
        for speeds in results["query"][1:]:
            np.testing.assert_allclose(speeds, results["query"][0], atol=0.01, err_msg=case.name)
