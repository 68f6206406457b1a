site_name: laplace-nn
site_description: PyTorch memory layers built on the Laplace transform
use_directory_urls: false # so that the built site also opens from the disk
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [tables.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - mathml:MathML # in scripts/
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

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
            inherited_members: true
            members_order: source
            separate_signature: true
            filters: ["!^_", "!^(extra_repr|reset_parameters|check_device|[gs]et_extra_state)$"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Start:
      - index.md
      - start/idea.md
      - start/glossary.md
  - Core:
      - layers/timeline.md
      - layers/episodic-memory.md
      - layers/future.md
      - layers/rules.md
  - Train:
      - layers/mixer.md
      - layers/transformers.md
      - layers/signals.md
      - layers/next-event.md
      - layers/blocks.md
  - Commands:
      - layers/event-logs.md
      - video/your-own-video.md
      - video/camera-rolls.md
      - video/reading.md
  - Papers:
      - papers/experiments.md
      - video/paris-london.md
      - papers/companion-models.md
      - papers/claims.md
  - Results:
      - results/benchmarks.md
      - results/retrieval.md
      - results/speed.md
  - Reference:
      - reference/api.md
      - reference/memory-files.md
      - reference/upgrading.md
      - reference/architecture.md
      - reference/development.md
