site_name: jaxdebias
theme:
  name: material
  font: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_", "!^planned_p$"]
nav:
  - index.md
  - choosing.md
  - How to:
      - models.md
      - training.md
      - numpyro.md
      - bayes.md
      - samplers.md
      - gradients.md
      - evidence.md
      - host-simulators.md
      - flags.md
      - devices.md
      - intervals.md
      - sampling.md
  - Methods:
      - clipped-cycling.md
      - adaptive-cycling.md
      - fitting.md
      - theory.md
  - Measurements:
      - efficiency.md
      - performance.md
  - Experiments:
      - experiments/index.md
      - experiments/mixed_logit.md
      - experiments/vae.md
      - experiments/toy_lvm.md
      - experiments/tuning.md
      - experiments/ica.md
      - experiments/ergm.md
      - experiments/reciprocal.md
      - experiments/regenerative.md
  - Reference:
      - api.md
      - command-line.md
      - data-files.md
  - contributing.md
