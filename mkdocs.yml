site_name: itk-regopt
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
extra_css: [site.css]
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
            show_signature: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-itk.md
      - tutorial-elastix.md
      - tutorial-tumour.md
      - tutorial-contours.md
  - Guide:
      - presets.md
      - starts.md
      - guidance.md
      - motion.md
      - series.md
      - template.md
      - dicom.md
      - itk.md
      - elastix.md
      - slicer.md
      - report.md
      - error-map.md
      - batch.md
      - optimizers.md
      - itk-examples.md
      - minimize.md
      - papers.md
  - Reference:
      - reference.md
      - keys.md
      - files.md
      - limits.md
      - methods.md
      - performance.md
      - CHANGELOG.md
  - Development:
      - architecture.md
      - ablation.md
      - CONTRIBUTING.md
