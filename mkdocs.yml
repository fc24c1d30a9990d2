site_name: pm_gaussdep
site_description: Dependence, information and experimental design for PyMC

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Overview: index.md
  - Installing: installing.md
  - Tutorials:
      - A drug screen: tutorials/perturbation.md
      - A recording: tutorials/recording.md
      - A series: tutorials/series.md
      - A mixed table: tutorials/mixed_table.md
  - Choosing a method: choosing.md
  - Guides:
      - Networks under intervention: network.md
      - Choosing the next experiment: design.md
      - Learning the graph: structure.md
      - Learning from responses: responses.md
      - Information decomposition: decomposition.md
      - Recordings: recordings.md
      - Minimum information models: mininfo.md
      - Series: time.md
      - Successive events: sequences.md
      - Tables, files and clusters: practical.md
      - Limits on size: limits.md
  - Formulas and sources:
      - Networks and design: methods/network.md
      - Learning the graph: methods/structure.md
      - Learning from responses: methods/responses.md
      - Information decomposition: methods/decomposition.md
      - Recordings: methods/recordings.md
      - Minimum information models: methods/mininfo.md
      - Predictions of those models: methods/mininfo-model.md
      - Successive events: methods/sequences.md
  - Benchmarks and calibration:
      - Running them: benchmarks/index.md
      - Networks: benchmarks/network.md
      - Design: benchmarks/design.md
      - Learning the graph: benchmarks/structure.md
      - Information decomposition: benchmarks/decomposition.md
      - Minimum information models: benchmarks/mininfo.md
      - Series: benchmarks/time.md
      - Successive events: benchmarks/sequences.md
      - Checks: benchmarks/checks.md
  - API reference: api.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 4
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
