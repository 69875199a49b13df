# Zensical builds the site from this file: see `make docs`.
site_name: nmar-jax
docs_dir: build/pages # written by docs/site/gather.py
site_dir: build/site
use_directory_urls: false # so that the site opens from its files
extra_css: [manual.css]

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            docstring_options: { warnings: false } # one entry may describe several arguments, as "of, by:" does
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Overview: index.md
  - start.md
  - choosing.md
  - comparison.md
  - from-r.md
  - examples.md
  - Data:
      - surveys.md
      - totals.md
      - gaps.md
      - volunteers.md
      - formulas.md
      - files.md
  - Answers:
      - inference.md
      - indicators.md
      - intervals.md
      - imputation.md
      - sensitivity.md
      - bounds.md
      - trials.md
      - weighting.md
      - weights.md
      - saving.md
      - command.md
  - Models:
      - calibration.md
      - respondents-likelihood.md
      - shadow-variables.md
      - selection.md
      - clusters.md
      - proxy.md
      - fieldwork.md
      - extending.md
  - Studies and long runs:
      - studies.md
      - scale.md
      - cache.md
  - Reference:
      - All names: reference.md
      - reference/surveys-and-files.md
      - reference/models-and-links.md
      - reference/fits-and-results.md
      - reference/studies.md
      - reference/plots.md
      - reference/functional-core.md
      - reference/errors-and-warnings.md
  - About:
      - validation.md
      - performance.md
      - internals.md
      - CHANGELOG.md
