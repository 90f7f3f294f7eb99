site_name: torchsmc
site_description: Bayesian posteriors on massive data by sequential Monte Carlo, in PyTorch
use_directory_urls: false  # so that the site opens from disk
exclude_docs: /tools/
hooks: [docs/tools/reference.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# The hook adds index.md, which is the README, and the reference.
nav:
  - Home: index.md
  - tutorial.md
  - concepts.md
  - Tables:
      - formulas.md
      - families.md
      - zeros-and-spread.md
      - smooths.md
      - priors.md
      - multilevel.md
      - marginal.md
      - forecasting.md
      - tables.md
      - reading.md
  - Using a fit:
      - prediction.md
      - checking.md
      - comparing.md
      - warnings.md
      - updates.md
      - saved-files.md
      - tensorboard.md
  - Any model:
      - writing-a-model.md
      - tracing.md
      - many-parameters.md
      - time-series.md
      - state-space.md
      - data.md
      - scaling-out.md
      - ranks.md
  - Samplers:
      - choosing-a-method.md
      - default-fit.md
      - rejuvenators.md
      - gibbs.md
      - kernel-shrinkage.md
  - Models:
      - models/regression.md
      - models/lasso.md
      - models/gaussian-mixture.md
      - models/latent-class.md
      - models/markov.md
      - models/lda.md
  - Measurements:
      - benchmarks.md
      - costs.md
      - calibration.md
      - papers.md
      - papers/ridgeway-madigan.md
      - papers/one-pass.md
      - papers/adaptive-gibbs.md
      - papers/neal.md
  - Changing the library:
      - architecture.md
      - architecture/samplers.md
      - architecture/likelihoods.md
      - architecture/series.md
      - architecture/regression.md
      - contributing.md
  - Reference:
      - api.md
