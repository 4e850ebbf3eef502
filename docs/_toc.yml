# The site's navigation. The build fails if a page is missing from it.
root: README
subtrees:
  - caption: The paper's method
    entries:
      - file: docs/tutorial
      - file: docs/algorithm
      - file: docs/mathematics
      - file: docs/choosing
  - caption: Using it
    entries:
      - file: docs/optax
      - file: docs/calibrated
      - file: docs/batched
      - file: docs/tracking
      - file: docs/plots
      - file: docs/extending
  - caption: Notebooks
    entries:
      - glob: notebooks/*
  - caption: Black boxes
    entries:
      - file: docs/black-boxes
      - file: docs/workers
      - file: docs/auto
  - caption: Look-up
    entries:
      - file: docs/api
      - file: docs/reference
      - file: docs/checkpoints
      - file: docs/benchmarks
        entries:
          - glob: benchmarks/results/*
      - file: docs/architecture
      - file: CHANGELOG
