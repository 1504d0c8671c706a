site_name: mtl-mwgrad
strict: true
use_directory_urls: false # so that the site opens from disk, without a server
hooks: [scripts/site_hooks.py]

theme:
  name: readthedocs
  navigation_depth: 2

nav:
  - Home: README.md
  - The framework:
      - docs/any_network.md
      - docs/own_model.md
      - docs/tasks.md
      - docs/networks.md
      - docs/configuration.md
      - docs/devices.md
      - docs/predictions.md
      - docs/sharing.md
      - docs/sampling.md
  - Tables without code:
      - docs/tables.md
      - docs/columns.md
      - docs/text_and_photos.md
      - docs/maps.md
      - docs/recipes.md
      - docs/scikit_learn.md
  - Look up:
      - docs/reference.md
      - docs/results.md
      - docs/performance.md
      - docs/method.md
      - docs/checkpoints.md
      - datasets/README.md
      - docs/architecture.md
      - CHANGELOG.md
not_in_nav: /results/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            filters: ["!^_"]
            members_order: source
