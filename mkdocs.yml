site_name: sensbilevel
site_description: Bilevel optimization with verified answers
use_directory_urls: false  # The built site then opens from a folder, with no server.

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network. Pygments colours the code at build time.
  navigation_depth: 2
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source

hooks: [.ci/api.py, .ci/formulas.py, .ci/sources.py]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
  - Guides:
      - guides/modelling.md
      - guides/data.md
      - guides/pyomo.md
      - guides/other-formats.md
      - guides/followers.md
      - guides/prices.md
      - guides/integers.md
      - guides/pessimistic.md
      - guides/robust.md
      - guides/results.md
      - guides/questions.md
      - guides/parameters.md
      - guides/plots.md
      - guides/slow.md
      - guides/doubt.md
      - guides/comparing.md
      - Case studies:
          - Overview: guides/case-studies.md
          - cases/SteamReformer.md
          - cases/MethaneBurner.md
          - cases/NRTLHexaneSulfolane.md
          - cases/EColiEthanol.md
          - cases/EColiKnockouts.md
          - cases/PowerMarket.md
          - cases/MerchantExpansion.md
          - cases/HybridHeatPump.md
          - cases/FlexiblePreheatTrain.md
          - cases/FlexibilityLinearHEN.md
          - cases/FlexibilityNonlinearHEN.md
          - cases/FlexibilityPump.md
  - Methods:
      - methods/solve.md
      - methods/stages.md
      - methods/proofs.md
      - methods/integers.md
      - methods/pessimistic.md
      - methods/robust.md
      - methods/recourse.md
      - methods/questions.md
      - methods/newton.md
      - methods/stability.md
      - methods/benchmarks.md
      - methods/architecture.md
      - methods/glossary.md
  - Reference:
      - reference/api.md
      - reference/command-line.md
      - reference/model-files.md
      - reference/instances.md
      - reference/catalogue.md
