# The manual as a site: `make manual` writes it to site/. A broken link fails the build.
site_name: ir2d2
hooks: [docs/site_pages.py]
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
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
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorials/first-scan.md
      - docs/tutorials/cine.md
      - docs/tutorials/volume.md
      - docs/tutorials/field-map.md
      - docs/tutorials/inline.md
      - docs/tutorials/own-images.md
  - How-to guides:
      - docs/troubleshooting.md
      - docs/study.md
      - docs/input.md
      - docs/frames.md
      - docs/volumes.md
      - docs/motion.md
      - docs/gating.md
      - docs/multiband.md
      - docs/maps.md
      - docs/scanner.md
      - docs/server.md
      - docs/replay.md
      - docs/containers.md
      - docs/bart.md
      - docs/python.md
      - docs/arrays.md
      - docs/adapt.md
      - docs/training.md
      - docs/benchmarks.md
      - CONTRIBUTING.md
  - Reference:
      - docs/files.md
      - docs/output.md
      - docs/settings.md
      - docs/recipes.md
      - docs/api.md
      - Model card: weights/README.md
      - docs/performance.md
      - CHANGELOG.md
  - Explanation:
      - docs/algorithm.md
      - docs/input-rules.md
      - docs/groups.md
      - docs/learning.md
      - docs/paper.md
      - docs/architecture.md
