site_name: filtrax
site_description: Filtering, smoothing and fitting of state-space models on JAX
strict: true
# The site is read from disk, with no server and no network.
use_directory_urls: false
exclude_docs: |
  /tools/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /repository/

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: white
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
extra_css: [manual.css]
extra:
  generator: false
  # Written by tools/offline.py. Under any other name the offline plugin would add one from the network.
  polyfills: [assets/iframe-worker.js]

hooks:
  - docs/tools/pages.py
  - docs/tools/formulas.py
  - docs/tools/offline.py

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: google
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            group_by_category: false
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - start.md
      - Coming from:
          - statsmodels: from-statsmodels.md
          - dynamax: from-dynamax.md
          - hmmlearn: from-hmmlearn.md
  - Guides:
      - Analysis:
          - usage.md
          - fitting.md
          - Checking a fit: checking.md
          - bayes.md
          - forecasting.md
          - own-models.md
      - Data:
          - Dates, names and tables: results.md
          - inputs.md
          - command-line.md
          - files.md
      - At scale:
          - jax.md
          - streams.md
          - monte-carlo.md
          - gpus.md
          - parallel.md
  - Models:
      - Linear:
          - structural.md
          - arima.md
          - factors.md
          - linear.md
      - Regimes:
          - hmm.md
          - switching.md
      - Nonlinear or not Gaussian:
          - nonlinear.md
          - Simulators: simulators.md
          - volatility.md
          - multiplicative.md
          - rational.md
          - long-memory.md
  # tools/pages.py fills this in from notebooks/.
  - Notebooks: []
  - Reference:
      - api.md
      - reference/inference.md
      - reference/fitting.md
      - reference/results.md
      - reference/linear-models.md
      - reference/regime-models.md
      - reference/other-models.md
      - reference/methods.md
      - reference/components.md
      - reference/emissions.md
      - reference/distributions.md
      - reference/fractional.md
      - reference/plot.md
      - reference/utilities.md
  - Background:
      - performance.md
      - papers.md
      - architecture.md
