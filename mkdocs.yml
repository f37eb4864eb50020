site_name: xglm
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            members_order: source
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - batching.md
  - families.md
  - formulas.md
  - sparse.md
  - inference.md
  - margins.md
  - lasso.md
  - genomics.md
  - rank.md
  - statuses.md
  - backends.md
  - kernels.md
  - derivatives.md
  - large-data.md
  - saving.md
  - coming-from.md
  - nag.md
  - method.md
  - performance.md
  - reference.md
  - architecture.md
