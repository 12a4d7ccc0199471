site_name: sbi_scorematch
theme: readthedocs
nav:
  - index.md
  - simulators.md
  - regression.md
  - random_effects.md
  - series.md
  - likelihood.md
  - warnings.md
  - pyro.md
  - sbi.md
  - limits.md
  - saving.md
  - method.md
  - paper.md
  - benchmarks.md
  - architecture.md
  - api.md
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
