# Samples the amplitude of the linear power from the bandpowers of a finished run:
#
#   unevolve run configs/demo.toml --out demo
#   cobaya-run configs/cobaya.yaml
#   getdist chains/amplitude
#
# Paths are relative to the folder in which cobaya is started. The demo's truth has sigma8 = 0.8159.

likelihood:
  unevolve.cobaya.Bandpowers:
    run: demo
    kind: gaussian
    k_max: 0.25

theory:
  camb:
    extra_args:
      # As in the run. With massive ones, the bandpowers are compared with the cold matter's power.
      num_massive_neutrinos: 0

params:
  logA:
    prior: {min: 2.0, max: 4.0}
    ref: {dist: norm, loc: 3.0, scale: 0.02}
    proposal: 0.03
    drop: true
    latex: \ln(10^{10} A_\mathrm{s})
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_\mathrm{s}
  sigma8:
    latex: \sigma_8
  # The run's [cosmology]. Give any of these a prior to sample it too.
  H0: 67.74
  ombh2: 0.022301
  omch2: 0.118802
  ns: 0.9667
  mnu: 0.0

sampler:
  mcmc:
    Rminus1_stop: 0.01

output: chains/amplitude
