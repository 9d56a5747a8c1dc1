site_name: pyomo_stochplan
site_description: Production planning under random demand, as Pyomo blocks
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Home: index.md
  - tutorial.md
  - glossary.md
  - Guides:
      - guides/service-level.md
      - guides/everyday-modelling.md
      - guides/constraints.md
      - guides/your-own-model.md
      - guides/chains.md
      - guides/rolling.md
      - guides/choosing-a-policy.md
      - guides/fit-and-backtest.md
      - guides/tables-and-dates.md
      - guides/week-to-week.md
      - guides/plots-and-reports.md
      - guides/solver-control.md
      - guides/extending.md
  - Models:
      - models/planning.md
      - models/decomposition.md
      - models/dynamic-policy.md
      - models/soft-targets.md
      - models/selling.md
      - models/two-stage.md
      - models/contracts.md
      - models/no-bc.md
      - models/make-to-order.md
      - models/push-pull.md
  - Reference:
      - reference/api.md
      - reference/limits.md
      - reference/verbs-and-features.md
      - reference/upgrading.md
      - reference/command-line.md
      - reference/history-files.md
      - reference/file-format.md
      - reference/policy-files.md
  - architecture.md
  - benchmarks.md
  - calibration.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_css:
  - style.css
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 110
            members_order: source
            show_labels: false
            docstring_options: {returns_multiple_items: false}
            filters: ["!^_", "!^build$"]
