site_name: control_mor_ext
site_dir: .site
strict: true
theme: readthedocs
exclude_docs: redraw.py
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Which method do I use?: index.md
  - tutorial.md
  - Models: models.md
  - formulas.md
  - stability.md
  - guarantees.md
  - loops.md
  - design.md
  - sampling.md
  - measured.md
  - structures.md
  - large.md
  - states.md
  - Methods:
      - methods/balanced.md
      - methods/delay.md
      - methods/hinf.md
      - methods/hankel.md
      - methods/weighted.md
      - methods/relative.md
      - methods/modal.md
      - methods/passive.md
      - methods/controller.md
      - methods/process.md
      - methods/unstable.md
      - methods/coprime.md
      - methods/lowfreq.md
      - methods/krylov.md
      - methods/h2.md
      - methods/interp.md
  - examples.md
  - python-control.md
  - matlab.md
  - files.md
  - performance.md
  - limits.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            inherited_members: [to_ss, sample, poles, zeros, A0, E]
            show_source: false
