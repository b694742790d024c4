site_name: pdlfdr
site_description: Local false discovery rates, and calibration checks without labels
theme:
  name: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - which-number.md
      - preparing-data.md
      - groups.md
      - calibration.md
      - plots.md
      - xarray.md
      - scale.md
      - peers.md
  - The method:
      - limits.md
      - paper.md
      - beyond-the-paper.md
      - accuracy.md
  - Reference:
      - api.md
      - storage.md
      - architecture.md
