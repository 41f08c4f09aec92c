site_name: torch_fw
nav:
  - Start: index.md
  - tutorial.md
  - ideas.md
  - How to:
      - constrain.md
      - structures.md
      - four_bits.md
      - spectral.md
      - optimizers.md
      - own_optimizer.md
      - deploying.md
      - stacks.md
      - own_pictures.md
      - cluster.md
  - Reference:
      - api.md
      - sets.md
      - promise.md
      - recipes.md
      - results.md
      - performance.md
      - architecture.md
      - bibliography.md
  - Applications:
      - solvers.md
      - traffic.md
      - qap.md
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight, search.suggest]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
extra_javascript:
  - https://unpkg.com/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/signatures.py]
            heading_level: 3
            filters: ["!^_", "!_stack$"]
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
