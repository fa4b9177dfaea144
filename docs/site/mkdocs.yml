# From the root of the repository: mkdocs serve -f docs/site/mkdocs.yml
site_name: jaxqmc
site_description: Multilevel quasi-Monte Carlo with fast orthogonal transforms, in JAX
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  /site/

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - guides/options.md
      - guides/notes.md
      - guides/inputs.md
      - guides/market-data.md
      - guides/models.md
      - guides/composing-models.md
      - guides/stochastic-local-vol.md
      - guides/greeks.md
      - guides/training.md
      - guides/early-exercise.md
      - guides/books.md
      - guides/accuracy.md
      - guides/transforms.md
      - guides/tuning.md
      - guides/integrals.md
      - guides/production.md
  - Explanations:
      - explanations/method.md
      - explanations/smoothing.md
      - explanations/planner.md
      - explanations/papers.md
      - explanations/architecture.md
  - Reference:
      - api.md
      - reference/pricing.md
      - reference/models.md
      - reference/contracts.md
      - reference/estimators.md
      - reference/transforms.md
      - reference/closed-forms.md
      - benchmarks.md
      - testing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

extra_javascript:
  - https://unpkg.com/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [docstrings.py]
            # The library's classes become dataclasses at run time, which the source does not show.
            force_inspection: true
            members: false
            merge_init_into_class: true
            heading_level: 3
            show_root_heading: true
            show_bases: false
            show_source: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
