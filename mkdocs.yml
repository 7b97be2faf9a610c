site_name: ssmppl
site_description: A probabilistic programming language for state space models
site_dir: out/site
use_directory_urls: false
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_if_no_docstring: true
            show_source: false
nav:
  - index.md
  - Start:
      - tutorial.md
      - language.md
      - choosing.md
      - diagnosing.md
      - coming_from.md
  - Models:
      - components.md
      - data.md
      - continuous.md
      - functions.md
      - collections.md
  - Inference:
      - structure.md
      - fitting.md
      - smoothing.md
      - smc.md
      - gibbs.md
      - scores.md
      - maximizing.md
      - annealing.md
      - learning.md
  - Special tasks:
      - rare_events.md
      - tracking.md
      - splines.md
      - audio.md
  - Results and running:
      - results.md
      - saving.md
      - command.md
      - scale.md
  - Evidence:
      - benchmarks.md
      - theses/nemeth.md
      - theses/peters.md
      - theses/johansen.md
      - theses/murphy.md
      - theses/cao.md
  - Inside:
      - architecture.md
      - reference.md
