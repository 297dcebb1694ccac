site_name: unevolve
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_", "^__call__$"]
nav:
  - index.md
  - Learning: [install.md, tutorial.md, cookbook.md, sdss.md, 2mrs.md, desi.md, glossary.md]
  - Using: [commands.md, config.md, limits.md, inputs.md, outputs.md, bao.md, bao-accuracy.md, shifted.md, mocks.md, tracers.md, cosmology.md, f_nl.md, calibration.md, surveys.md, parts.md, blinding.md, maps.md, sampling.md, parameters.md, runs.md, cluster.md]
  - From Python: [api.md, observables.md, statistics.md, nbodykit.md]
  - How it works: [method.md, estimator.md, validation.md, paper.md]
  - Inside: [stack.md, performance.md, development.md]
