"""jlann as an entry of ann-benchmarks, which reads `config.yml` and imports `module`."""

from jlann.integrations.ann_benchmarks.module import Jlann

__all__ = ["Jlann"]
