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
  - Home: index.md
  - Tutorial: tutorial.md
  - choosing.md
  - Answer a question:
      - finding.md
      - testing.md
      - slopes.md
      - prediction.md
      - results.md
      - reporting.md
  - Describe a study:
      - formulas.md
      - data.md
      - designs.md
      - gaps.md
      - glmm.md
      - outcomes.md
      - covariances.md
      - large-data.md
  - Mend a model:
      - checking.md
      - residuals.md
  - Work with other tools:
      - coming-from.md
      - scikit-learn.md
      - parallel.md
  - Reference:
      - api.md
      - limits.md
      - details.md
      - method.md
      - path.md
      - penalties.md
      - search.md
      - stacking.md
      - evidence-selection.md
      - evidence-models.md
      - evidence-prediction.md
      - replication.md
      - benchmarks.md
      - contributing.md
