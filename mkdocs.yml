site_name: opfrelax
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder, without a server
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
  navigation_depth: 2
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            docstring_section_style: list
nav:
  - Home: index.md
  - Tasks:
      - tasks/solve.md
      - tasks/curtailment.md
      - tasks/volt-var.md
      - tasks/settings.md
      - tasks/shed.md
      - tasks/hosting.md
      - tasks/day.md
      - tasks/chargers.md
      - tasks/own-model.md
      - tasks/stack.md
      - tasks/compare.md
      - tasks/proof.md
      - thesis.md
  - Solving:
      - methods.md
      - results.md
      - plots.md
  - Inputs:
      - inputs.md
      - controls.md
      - opendss.md
      - matpower.md
      - pandapower.md
      - tables.md
      - json-format.md
  - Tools:
      - scheduling.md
      - studies.md
      - envelopes.md
      - modelling.md
      - own-program.md
      - certify.md
      - gradient.md
      - transforms.md
  - Background:
      - formulations.md
      - performance.md
      - architecture.md
      - glossary.md
  - Interface:
      - api.md
      - reference.md
