site_name: tensketch
site_description: Fast low-rank models of large tensors, each with its true error
site_dir: build/site
exclude_docs: tools/

nav:
  - Home: index.md
  - Examples:
      - An event log: examples/event-log.md
      - Spectra with gaps: examples/spectra.md
      - Ratings: examples/ratings.md
      - Two kinds of measurement: examples/coupled.md
      - A simulation field: examples/field.md
      - A stream: examples/stream.md
      - An MPI job: examples/mpi-job.md
  - Guide:
      - Basics:
          - installing.md
          - getting-started.md
          - models.md
          - neighbours.md
          - command-line.md
      - Data and results:
          - files.md
          - tables.md
          - array-files.md
          - input.md
          - results.md
          - compression.md
      - Fitting:
          - choosing-a-rank.md
          - outliers.md
          - cp.md
          - parafac2.md
          - gaps.md
          - counts.md
          - losses.md
          - methods.md
      - Large data:
          - streams-and-clusters.md
          - mpi.md
          - sketches-and-plans.md
  - API:
      - api/index.md
      - api/fitting.md
      - api/models.md
      - api/compression.md
      - api/data.md
      - api/studies.md
      - api/sketches.md
      - api/methods.md
      - api/losses.md
      - api/tensorly.md
      - api/sklearn.md
      - api/rules.md
      - api/solvers.md
      - api/formats.md
  - Measurements:
      - benchmarks.md
      - scaling.md
      - papers.md
      - experiments.md
  - For maintainers:
      - architecture.md
      - writing-the-manual.md

theme:
  name: material
  font: false # the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
extra_css: [style.css]

hooks: [docs/tools/formulas.py]
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false # the source is read, so the core need not be built
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_", "^__(call|getitem|matmul|add|sub|mul|truediv)__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
