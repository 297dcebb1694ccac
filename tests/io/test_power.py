"""Power tables as people save them give the clean table's spectrum, or a message."""

import numpy as np
import pytest

from unevolve.config.spectra import CosmologySection, TableKeys
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.io.power import read_power

K = np.geomspace(1e-4, 20, 60)
Q = K / 0.17  # the transfer function of Bardeen, Bond, Kaiser and Szalay
SHAPE = K * (np.log1p(2.34 * Q) / Q) ** 2 / np.sqrt(np.polyval([6.71**4, 5.46**3, 16.1**2, 3.89, 1], Q))
P = SHAPE * (0.8159 / PowerSpectrum(K, SHAPE).sigma8()) ** 2
H = 0.6774


def rows(form="{:.8e} {:.8e}", k=K, power=P):
    return "".join(form.format(*row) + "\n" for row in zip(k, power, strict=True))


def read(tmp_path, content, cosmology=(), k_range=(0.01, 1.0), **keys):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_power(path, TableKeys(**keys), CosmologySection(**dict(cosmology)), k_range)


def comma(text):
    return text.replace(".", ",")


SAME = {
    "clean": rows(),
    "class header": "# P(k) at redshift z=0\n#    1:k (h/Mpc)     2:P (Mpc/h)^3\n" + rows(),
    "bare header": "k P\n" + rows(),
    "title with numbers": "2024 run of CAMB, 60 rows\n\nz = 0\n" + rows(),
    "units row": "k,P\nh Mpc^-1,h^-3 Mpc^3\n" + rows("{:.8e},{:.8e}"),
    "row count": "60\n" + rows(),
    "extra columns": rows("{:.8e} {:.8e} 1.5 7"),
    "notes": rows("{:.8e},{:.8e},from run 7"),
    "inline comments": rows("{:.8e} {:.8e}  # 1 2"),
    "index column": ",k,P\n" + "".join(f"{i},{k},{p}\n" for i, (k, p) in enumerate(zip(K, P, strict=True))),
    "reversed columns": "P(k)\tk [h/Mpc]\n" + rows("{1:.8e}\t{0:.8e}"),
    "nonlinear first": "# k P_nl P_lin\n" + rows("{:.8e} 1.0 {:.8e}"),
    "semicolons": rows("{:.8e};{:.8e};"),
    "aligned tabs": rows("{:.8e}\t\t{:.8e}"),
    "quoted": rows('"{:.8e}", "{:.8e}"'),
    "decimal commas": comma(rows()),
    "decimal commas, semicolons": "sep=;\nk;P\n" + comma(rows("{:.12f};{:.12f}")) + ";\n;\n",
    "decimal commas, tabs": comma(rows("{:.12f}\t{:.12f}")),
    "decimal commas, quoted": comma(rows('"{:.8e}"|"{:.8e}"')).replace("|", ","),
    "fortran": rows().replace("e", "D"),
    "typeset minus": rows().replace("-", "−"),
    "bom": rows().encode("utf-8-sig"),
    "utf-16": ("k\tP\n" + rows("{:.8e}\t{:.8e}")).replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": rows().encode("utf-16-be"),
    "code page": ("# (Mpc/h)³, résumé\n" + rows()).encode("cp1252"),
    "old mac": rows().replace("\n", "\r"),
    "blank rows": rows().replace("\n", "\n \n\n"),
    "descending": rows(k=K[::-1], power=P[::-1]),
    "zero mode": "0 0\n" + rows(),
    "repeated row": rows() + rows(k=K[-1:], power=P[-1:]),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_spectrum(tmp_path, variant):
    spectrum = read(tmp_path, SAME[variant])
    np.testing.assert_allclose([spectrum.k, spectrum.power], [K, P], rtol=1e-7)


def with_line(number, line):
    lines = rows().split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


REFUSED = {
    "empty": ("", "no rows"),
    "header only": ("k P\n", "no rows"),
    "binary": (b"\x93NUMPY\x01\x00v\x00\x00\x00", "not a text file"),
    "one column": (rows("{:.8e}"), "one column"),
    "nan": (with_line(7, "0.0003 nan"), "line 7 .*column 2"),
    "missing cell": (with_line(7, "0.0003"), "line 7"),
    "damaged first row": (with_line(1, "1e-4 n/a"), "line 1"),
    "word in first row": (with_line(1, "about 1e-4 400"), "line 1"),
    "spreadsheet error": (with_line(7, "#N/A 400"), "line 7"),
    "spreadsheet error first": (with_line(1, "#REF! 400"), "line 1"),
    "thousands points": (rows("{:.8f};{:_.3f}").replace(".", ",").replace("_", "."), "thousands"),
    "negative power": (with_line(1, "1e-4 -3"), "must be positive"),
    "thousands commas": (rows("{:.8f} {:,.3f}"), "thousands"),
    "thousands commas in csv": (rows("{:.8f},{:,.3f}"), "thousands"),
    "thousands spaces": (rows("{:.8f} {:,.3f}").replace(",", "\u00a0"), "thousands"),
    "commas for both": (comma(rows("{:.8f} {:.8f}")).replace(" ", ","), "repeats or turns back"),
    "two spectra": (rows() + rows(), "turns back"),
    "unnamed index": ("".join(f"{i} {k} {p}\n" for i, (k, p) in enumerate(zip(K, P, strict=True))), "counts"),
    "only nonlinear": ("# k P_nl\n" + rows(), "power_columns"),
    "log10": (rows(k=np.log10(K), power=np.log10(P)), "power_log10"),
    "says 1/Mpc": ("# k [1/Mpc]  P [Mpc^3]\n" + rows(k=K * H, power=P / H**3), "says.*power_k_unit"),
    "says another redshift": ("# at redshift z=0.5\n" + rows(), "power_redshift = 0.5"),
    "early": (rows(power=P / 6000), "σ8 = 0.0105.*power_redshift"),
    "dimensionless": (rows(power=K**3 * P / (2 * np.pi**2)), "σ8"),
    "short": (rows(k=K[:40], power=P[:40]), "covers k"),
}


@pytest.mark.parametrize("variant", REFUSED)
def test_unsafe_tables_get_a_message(tmp_path, variant):
    content, message = REFUSED[variant]
    with pytest.raises(InputError, match=f"table.txt.*{message}"):
        read(tmp_path, content)


def test_keys_undo_each_convention(tmp_path):
    logs = rows(k=np.log10(K), power=np.log10(P))
    np.testing.assert_allclose(read(tmp_path, logs, power_log10=True).power, P, rtol=1e-6)
    without_h = read(tmp_path, rows(k=K * H, power=P / H**3), power_k_unit="1/Mpc")
    np.testing.assert_allclose([without_h.k, without_h.power], [K, P], rtol=1e-7)
    moved = read(tmp_path, rows("7 {1:.8e} {0:.8e}"), power_columns=(3, 2))
    np.testing.assert_allclose(moved.power, P, rtol=1e-7)
    # With matter alone, the amplitude grows as the scale factor.
    grown = read(tmp_path, rows(power=P / 100), {"omega_m": 1.0, "redshift": 1.0}, power_redshift=9.0)
    np.testing.assert_allclose(grown.power, P / 4, rtol=1e-4)


def test_a_table_for_today_is_not_taken_for_an_earlier_time(tmp_path):
    with pytest.raises(InputError, match="looks like a table for z = 0"):
        read(tmp_path, rows(), {"redshift": 1.0})
    np.testing.assert_allclose(read(tmp_path, rows(power=0.37 * P), {"redshift": 1.0}).power, 0.37 * P)


def test_unmarked_units_show_in_the_turnover(tmp_path, outside_data):
    k, power = np.loadtxt(outside_data / "power/planck_camb_z0.txt").T
    with pytest.raises(InputError, match="fit k in 1/Mpc"):
        read(tmp_path, rows(k=k * H, power=power / H**3))
    assert read(tmp_path, rows(k=k, power=1.6 * power))(0.1) == pytest.approx(1.6 * 5508.4, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "redshift", "log10", "sigma8", "power"),
    [
        ("planck_camb_z0.txt", 0, None, 0.8159, 5508.4),
        ("class_z0_pk.dat", 0, None, 0.8250, 5626.9),
        ("class_pk_z99.dat", 99, None, 0.01097, 0.99791),
        ("wmap9_log10.txt", 159, True, 0.006763, 0.37970),
    ],
)
def test_tables_of_other_codes(outside_data, name, redshift, log10, sigma8, power):
    path, cosmology = outside_data / "power" / name, CosmologySection(redshift=redshift)
    spectrum = read_power(path, TableKeys(power_log10=log10), cosmology, (0.01, 1))
    assert spectrum.sigma8() == pytest.approx(sigma8, rel=5e-4)
    assert spectrum(0.1) == pytest.approx(power, rel=3e-5)
    if redshift:
        with pytest.raises(InputError, match=r"power_redshift|power_log10"):
            read_power(path, TableKeys(), CosmologySection(), (0.01, 1))
