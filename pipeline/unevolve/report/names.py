"""What readers call the parameters that configs and results name."""

_MEANINGS = {
    "alpha": "α, the isotropic BAO dilation",
    "alpha_parallel": "α∥, the dilation along the line of sight",
    "alpha_perpendicular": "α⊥, the dilation across the line of sight",
    "alpha_ap": "α∥/α⊥, the Alcock–Paczynski ratio",
    "anisotropy": "ε, the Alcock–Paczynski distortion",
    "DM_over_rd": "D_M/r_d, the transverse distance over the sound horizon",
    "DH_over_rd": "D_H/r_d, the Hubble distance over the sound horizon",
    "sigma8": "σ8, the amplitude of linear fluctuations today",
    "f_sigma8": "fσ8 at the data's redshift",
    "growth_rate": "f, the linear growth rate",
    "omega_m": "Ω_m, the matter density",
    "omega_b": "Ω_b, the baryon density",
    "h": "h, the Hubble constant over 100 km/s/Mpc",
    "n_s": "n_s, the primordial spectral index",
    "w0": "w₀, the dark energy's equation of state today",
    "wa": "wₐ, the evolution of that equation of state",
    "m_nu": "Σm_ν, the sum of the neutrino masses in eV",
    "f_nl": "f_NL, the local primordial non-Gaussianity",
    "b_phi_f_nl": "b_φ f_NL, the amplitude of the scale-dependent bias",
    "bias": "b₁, the Eulerian linear bias",
    "bias2": "b₂, the Lagrangian quadratic bias",
    "bias_tidal": "the Lagrangian tidal bias",
    "bias3": "b₃, the Lagrangian cubic bias",
    "bias_laplacian": "the higher-derivative bias, in (Mpc/h)²",
    "bias_slope": "the power of distance by which the linear bias grows",
    "bias_phi_excess": "b_φ less its value under universality",
    "bias_phi_delta_excess": "b_φδ less its value under universality",
    "stochasticity": "the shot noise over its Poisson value",
    "stochasticity_k2": "the k² term of the shot noise, in (Mpc/h)²",
    "stochasticity_mu2": "the shot noise's term along the line of sight",
    "fingers_of_god": "the fingers of God: σ² along the line of sight, in (Mpc/h)²",
    "satellite_fraction": "the fraction of tracers that have fingers of God",
    "noise_tracking": "the fraction of the noise variance that follows the tracers",
    "noise_skewness": "the third moment of the noise over its Poisson value",
    "noise_correlation": "the correlation of the samples' shot noise",
    "noise_amplitude": "the noise variance over its stated value",
}


def meaning(name: str) -> str:
    """Of a parameter, which may be one tracer's. Empty for one that is not known here."""
    return _MEANINGS.get(name.rpartition(".")[2], "")
