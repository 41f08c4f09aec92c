site_name: torch_fw
nav:
  - index.md
  - optimizers.md
  - sets.md
  - tuning.md
  - stacks.md
  - recipes.md
  - results.md
  - performance.md
  - solvers.md
  - qap.md
  - architecture.md
  - api.md
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
