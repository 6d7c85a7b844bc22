site_name: jaxlink
site_description: Analysis of linked data, corrected for false and missed links
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/first-analysis.md
      - tutorials/first-review.md
      - tutorials/mortality.md
      - tutorials/coverage.md
      - tutorials/splink.md
      - tutorials/estimator.md
  - How to:
      - how-to/linkage.md
      - how-to/regression.md
      - how-to/survival.md
      - how-to/dates.md
      - how-to/rates.md
      - how-to/tables.md
      - how-to/means.md
      - how-to/surveys.md
      - how-to/population-size.md
      - how-to/several-links.md
      - how-to/impute.md
      - how-to/posterior.md
      - how-to/paper.md
      - how-to/reviews.md
      - how-to/plan.md
      - how-to/clerical.md
      - how-to/audit.md
      - how-to/unlinked.md
      - how-to/sensitivity.md
      - how-to/own-function.md
      - how-to/join.md
      - how-to/batches.md
      - how-to/engine.md
      - how-to/simulation.md
      - how-to/scaling.md
  - Explanation:
      - explanation/correction.md
      - explanation/assumptions.md
      - explanation/methods.md
      - explanation/accuracy.md
      - explanation/open-question.md
      - explanation/speed.md
  - Reference:
      - reference/glossary.md
      - reference/options.md
      - reference/warnings.md
      - reference/files.md
      - reference/joining.md
      - reference/scenarios.md
      - reference/expectations.md
      - reference/api-analysis.md
      - reference/api-results.md
      - reference/api-methods.md
      - reference/api-engine.md
      - reference/api-simulation.md
      - reference/developing.md
exclude_docs: "*.py"
hooks: [docs/reference.py]
extra_css: [wrap.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: { noclasses: true, pygments_lang_class: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            heading_level: 2
            separate_signature: true
            line_length: 90
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: false
            show_source: false
