site_name: jaxlink
site_description: Regression on linked data, corrected for false links
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
nav:
  - From two files to a result: index.md
  - For analysts:
      - fitting.md
      - reviews.md
      - models.md
      - unlinked.md
      - mortality.md
      - methods.md
      - join.md
      - files.md
  - For methodologists:
      - engine.md
      - workbench.md
      - simulation.md
      - scaling.md
      - open-question.md
  - Reference:
      - reference.md
      - speed.md
      - developing.md
exclude_docs: "*.py"
hooks: [docs/reference.py]
extra_css: [wrap.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # The options of fit join its signature when it is imported.
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: false
            show_source: false
