site_name: penmixed
site_description: Penalised linear mixed-effects models in Python
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: refresh.py
extra_css: [tables.css]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Using it:
      - choosing.md
      - formulas.md
      - data.md
      - gaps.md
      - designs.md
      - lambda.md
      - penalties.md
      - subsets.md
      - slopes.md
      - residuals.md
      - glmm.md
      - outcomes.md
      - covariances.md
      - large-data.md
      - results.md
      - checking.md
      - screening.md
      - inference.md
      - scikit-learn.md
      - parallel.md
      - coming-from.md
  - Reference:
      - method.md
      - limits.md
      - replication.md
      - benchmarks.md
      - api.md
      - contributing.md
