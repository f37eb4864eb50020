site_name: xglm
theme: readthedocs
exclude_docs: |
  *.py
  __pycache__
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Learning:
      - index.md
      - tutorial.md
      - recipes.md
      - coming-from.md
      - nag.md
  - Topics:
      - batching.md
      - families.md
      - formulas.md
      - inference.md
      - margins.md
      - lasso.md
      - genomics.md
      - rank.md
      - sparse.md
      - large-data.md
      - derivatives.md
      - backends.md
      - kernels.md
      - saving.md
  - Reference:
      - reference.md
      - statuses.md
      - glossary.md
      - performance.md
  - Internals:
      - method.md
      - architecture.md
      - testing.md
      - format.md
