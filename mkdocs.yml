site_name: bayes_spfa
site_description: Semiparametric factor analysis of item responses and response times
copyright: The bayes_spfa developers. MIT licence.
use_directory_urls: false  # so that site/index.html works without a server

theme:
  name: material
  font: false  # the pages load nothing from elsewhere
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra_css: [theme/extra.css]

hooks: [docs/theme/commands.py, docs/theme/notebooks.py]
watch: [bayes_spfa, notebooks]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/theme/defaults.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Read data: data.md
      - Fit and check: fitting.md
      - Items and scores: scores.md
      - Item features: items.md
      - Groups and surveys: groups.md
      - Run a testing programme: testing-programme.md
      - Timing: timing.md
      - PyMC and ArviZ: pymc.md
  - The model: model.md
  - The evidence:
      - Accuracy: evidence.md
      - Performance: performance.md
  - Coming from:
      - Other tools: other-tools.md
      - Earlier releases: upgrading.md
  - Reference:
      - Command line and files: cli.md
      - Saved fits: saved-fits.md
      - Functions: reference/functions.md
      - Data: reference/data.md
      - Model: reference/model.md
      - Fit: reference/fit.md
      - Plots: reference/plots.md
      - Commands: reference/commands.md
  - Notebooks:
      - The Bayesian workflow: notebooks/1_bayesian_workflow.md
      - Posterior and penalized fit: notebooks/2_methods_and_models.md
      - The paper's analysis: notebooks/3_the_papers_analysis.md
      - Your own data: notebooks/4_your_own_data.md
      - Extending the model: notebooks/5_extending_the_model.md
