"""The growth under evolving dark energy and with massive neutrinos, against CAMB and CLASS.

    python benchmarks/validation/background.py

For each code it prints our growth rate f at z = 0.5, and our growth from z = 1 to 0.5, over the cold matter's
at k = 0.01, 0.05 and 0.2 h/Mpc; and the largest error of our spectrum, between k = 0.005 and 0.5.
"""

from collections.abc import Callable

import numpy as np

from unevolve.cosmology.model import Cosmology

K, REDSHIFT, STEP = np.array([0.01, 0.05, 0.2]), 0.5, 0.05
CASES = [Cosmology(), Cosmology(w0=-0.7, wa=-1.0), *(Cosmology(m_nu=mass) for mass in (0.06, 0.3, 0.6))]
#: From z and k in h/Mpc to the cold matter's power, where all matter has σ8 = 1.
Power = Callable[[float, np.ndarray], np.ndarray]


def from_camb(c: Cosmology) -> Power:
    import camb

    settings = camb.set_params(
        H0=100 * c.h, ombh2=c.omega_b * c.h**2, omch2=(c.omega_m - c.omega_b - c.omega_nu) * c.h**2, ns=c.n_s,
        mnu=c.m_nu, num_massive_neutrinos=3 if c.m_nu else 0, w=c.w0, wa=c.wa, dark_energy_model="ppf",
        redshifts=[1, REDSHIFT + STEP, REDSHIFT, REDSHIFT - STEP, 0], kmax=3, WantCls=False,
    )  # fmt: skip
    found = camb.get_results(settings)
    table = found.get_matter_power_interpolator(False, "delta_nonu", "delta_nonu")
    return lambda z, k: table.P(z, k) / found.get_sigma8_0() ** 2


def from_class(c: Cosmology) -> Power:
    from classy import Class

    code = Class()
    code.set({"h": c.h, "Omega_b": c.omega_b, "Omega_m": c.omega_m, "n_s": c.n_s})
    code.set({"output": "mPk", "P_k_max_h/Mpc": 3, "z_max_pk": 1.1})
    if c.m_nu:
        code.set({"N_ncdm": 1, "deg_ncdm": 3, "m_ncdm": c.m_nu / 3, "N_ur": 0.00441})
    if not c.has_lambda:
        code.set({"Omega_Lambda": 0, "w0_fld": c.w0, "wa_fld": c.wa})
    code.compute()
    of = code.pk_cb_lin if c.m_nu else code.pk_lin
    return lambda z, k: np.array([of(each * c.h, z) for each in k]) * c.h**3 / code.sigma8() ** 2


def main() -> None:
    k = np.geomspace(0.005, 0.5, 100)
    for c in CASES:
        for name, code in (("CAMB", from_camb), ("CLASS", from_class)):
            power, a = code(c), 1 / (1 + REDSHIFT)
            rate = np.log(power(REDSHIFT - STEP, K) / power(REDSHIFT + STEP, K)) / (4 * STEP * a)
            growth = np.sqrt(power(REDSHIFT, K) / power(1, K))
            spectrum = np.abs(c.power(REDSHIFT)(k) / power(REDSHIFT, k) / c.sigma8**2 - 1).max()
            print(
                f"w0 = {c.w0}, wa = {c.wa}, m_nu = {c.m_nu}, {name}, in %:",
                f"f {np.round(100 * (c.growth_rate(a) / rate - 1), 2)},",
                f"D {np.round(100 * (c.growth(a) / c.growth(0.5) / growth - 1), 2)}, P {100 * spectrum:.2f}",
            )


if __name__ == "__main__":
    main()
