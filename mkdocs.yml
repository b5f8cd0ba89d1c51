site_name: pyro_wsgplvm
site_description: Unmix spectra with honest uncertainty
site_dir: build/site
use_directory_urls: false # so that the site also reads from a folder
exclude_docs: |
  *.py
  __pycache__/
watch: [pyro_wsgplvm, tutorials]
hooks: [docs/site_hooks.py]

nav: # site_hooks.py adds the tutorials, and any page that is not listed
  - Start: index.md
  - Overview and results: overview.md
  - For chemometricians:
      - walkthrough.md
      - estimators.md
      - life-cycle.md
      - unmixing.md
      - command-line.md
      - files.md
  - For Pyro users:
      - pyro.md
      - priors.md
      - separation.md
      - model.md
      - calibration.md
  - Tutorials:
      - tutorials/README.md
  - Reference:
      - plots.md
      - storage.md
      - troubleshooting.md
      - results.md
      - speed.md
      - architecture.md
      - data/README.md
      - api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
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
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_", "!^(state|state_|from_state|adopt_state)$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
