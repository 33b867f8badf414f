site_name: torch_smc2
site_description: Exact Bayesian inference for state space models in PyTorch and Pyro
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Coming from:
      - statsmodels: from-statsmodels.md
      - pomp: from-pomp.md
      - NumPyro: from-numpyro.md
  - Writing a model: models.md
  - Data: data.md
  - Panels: panels.md
  - Results: results.md
  - Filters: filters.md
  - Can a fit be trusted?: trust.md
  - Pyro and PyTorch: pyro-and-pytorch.md
  - The likelihood and its gradient: likelihood.md
  - Errors and warnings: errors.md
  - Checkpoints: checkpoints.md
  - Several machines: distributed.md
  - Engines: engines.md
  - Platforms: platforms.md
  - CUDA: cuda.md
  - The algorithm: algorithm.md
  - Speed: speed.md
  - The paper's tables: paper.md
  - Reference: reference.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
