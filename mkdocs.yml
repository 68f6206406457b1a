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

markdown_extensions:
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
            filters: ["!^_", "!^(extra_repr|reset_parameters)$"]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Start:
      - index.md
      - start/tutorial.md
  - Use the layers:
      - layers/signals.md
      - layers/next-event.md
      - layers/mixer.md
      - layers/transformers.md
      - layers/benchmarks.md
      - layers/rules.md
      - layers/inversion.md
      - layers/episodic-memory.md
      - layers/future.md
      - layers/event-logs.md
      - layers/training.md
      - layers/performance.md
  - Video:
      - video/your-own-video.md
      - video/camera-rolls.md
      - video/retrieval.md
      - video/reading.md
      - video/paris-london.md
  - The papers:
      - papers/experiments.md
      - papers/companion-models.md
      - papers/claims.md
  - Reference:
      - reference/api.md
      - reference/memory-files.md
      - reference/development.md
