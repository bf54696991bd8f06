site_name: taichi-cmm
strict: true
use_directory_urls: false  # so that the site opens from a folder too
hooks: [docs/hooks.py]
exclude_docs: "hooks.py\n__pycache__"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - gallery.md
      - trust.md
      - recipes.md
      - glossary.md
  - Problems:
      - models.md
      - dissipation.md
      - turbulence.md
      - walls.md
      - volumes.md
      - reconnection.md
      - layers.md
      - measured.md
      - reactions.md
      - vlasov.md
      - input.md
      - equations.md
  - Results:
      - window.md
      - pictures.md
      - outputs.md
      - particles.md
      - devices.md
      - clusters.md
  - Look up:
      - reference.md
      - python.md
      - changelog.md
  - Judge it:
      - method.md
      - validation.md
      - performance.md
  - Develop:
      - contributing.md
      - architecture.md
