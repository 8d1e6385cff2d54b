site_name: cgt_jax
site_description: Group testing for connected communities, on JAX
site_dir: build/site
use_directory_urls: false
exclude_docs: "/hooks.py"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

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
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            line_length: 80

nav:
  - Get started:
      - Overview: index.md
      - A tour: notebooks/1-tour.md
      - models.md
      - decoding.md
      - extending.md
  - Monte Carlo:
      - sweeps.md
      - A sweep and its plots: notebooks/2-sweep.md
      - designs.md
      - assays.md
      - adaptive.md
  - Machine learning:
      - learning.md
      - Training a network: notebooks/3-train-through-the-decoder.md
  - Over time:
      - screening.md
      - A synthetic school: notebooks/4-screening-a-school.md
  - In a lab:
      - lab.md
      - formats.md
  - Evidence:
      - accuracy.md
      - performance.md
      - paper.md
      - reproduction.md
      - published.md
  - For developers:
      - architecture.md
      - development.md
  - Reference:
      - Overview: api.md
      - upgrading.md
      - cgt_jax: reference/cgt_jax.md
      - encoders: reference/encoders.md
      - adaptive: reference/adaptive.md
      - screening: reference/screening.md
      - theory: reference/theory.md
      - experiments: reference/experiments.md
      - learn: reference/learn.md
      - io: reference/io.md
      - plots: reference/plots.md
