site_name: unevolve
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
nav:
  - Getting started: [index.md, install.md, tutorial.md, cookbook.md]
  - Guides: [bao.md, shifted.md, suites.md, bandpowers.md, cosmology.md, maps.md, velocities.md, sampling.md, validation.md]
  - Method and tests: [method.md, accuracy.md, performance.md]
  - The interface: [commands.md, config.md, limits.md, api.md, nbodykit.md]
  - Your data: [inputs.md, surveys.md, parts.md, blinding.md]
  - The model: [tracers.md, mocks.md, parameters.md, f_nl.md, extending.md]
  - Running: [outputs.md, runs.md, cluster.md]
  - The project: [glossary.md, development.md]
