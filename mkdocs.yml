site_name: ordination-xp
site_description: Correspondence analysis and its family, for ecologists and microbiome researchers
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false # so that the site fetches nothing
  palette:
    primary: teal
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-,:;=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            docstring_style: numpy
            # Keywords that several functions share reach them through **options.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true

nav:
  - Start: index.md
  - Which method?: methods.md
  - Analyses:
      - Canonical correspondence analysis: cca.md
      - Traits and the environment: dc-ca.md
      - Co-correspondence analysis: coca.md
      - A microbiome study: microbiome.md
      - Unconstrained ordination: gradients.md
      - Transforms, distances, partitioning: steps.md
      - Ridge and detrending: extensions.md
  - Tests and uncertainty:
      - Permutation tests: tests.md
      - Sampling designs: designs.md
      - Bootstrap intervals: uncertainty.md
  - Data and results:
      - Tables and formulas: input.md
      - Reading files: files.md
      - Scores and scalings: scalings.md
      - Figures and reports: figures.md
      - Saving results: storage.md
      - Command line: command-line.md
  - Computing:
      - JAX, PyTorch and GPUs: backends.md
      - Large tables and long runs: large.md
      - scikit-learn: sklearn.md
  - Evidence:
      - The papers' figures: papers.md
      - Coming from R: from-r.md
      - False positives and power: validity.md
      - Speed: speed.md
  - API reference:
      - Overview: api.md
      - Ordination methods: reference/methods.md
      - Tables and files: reference/tables.md
      - Tests and validation: reference/inference.md
      - Fits: reference/fits.md
      - Plots and reports: reference/plots.md
  - For contributors: architecture.md
