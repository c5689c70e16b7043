site_name: imsolve
site_description: Fast, tuning-free solvers for imaging inverse problems, in PyTorch
use_directory_urls: false  # So that site/index.html works from a disk too.
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.top, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            show_source: false
            show_root_toc_entry: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false  # A dataclass inherits some of its arguments.
              returns_named_value: false
              returns_multiple_items: false

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/thesis-ct.md
      - tutorials/own-operator.md
      - tutorials/lab-scan.md
      - tutorials/learning.md
      - tutorials/error-bars.md
  - How to:
      - CT scans:
          - how-to/scans.md
          - how-to/lab-scans.md
          - how-to/imperfect-scans.md
          - how-to/volumes.md
          - how-to/outputs.md
          - how-to/quality.md
          - how-to/cone-beam.md
      - Other problems:
          - how-to/operators.md
          - how-to/calibration.md
          - how-to/error-bars.md
          - how-to/deblurring.md
          - how-to/modalities.md
          - how-to/regression.md
          - how-to/pipelines.md
      - how-to/warnings.md
      - how-to/slow-solve.md
      - how-to/extending.md
      - how-to/migrating.md
      - how-to/development.md
  - Explanation:
      - explanation/sa-factor.md
      - explanation/solvers.md
      - explanation/steps.md
      - explanation/weight.md
      - explanation/pipeline.md
      - explanation/geometry.md
      - explanation/architecture.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/imsolve.md
      - reference/operators.md
      - reference/priors.md
      - reference/losses.md
      - reference/solvers.md
      - reference/scans.md
      - reference/data.md
      - reference/glossary.md
      - reference/gallery.md
      - reference/performance.md
      - reference/validation.md
