"""Coverage-guided fuzzing of our parsers. Needs atheris.

python -m tools.fuzz TARGET -max_total_time=600

The targets are the public functions in tools/fuzzing/. Each takes bytes, and may raise nothing.
"""

import importlib
import logging
import sys
import tempfile
from pathlib import Path

import atheris

from .fuzzing import TARGETS

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"Name one of: {', '.join(TARGETS)}")
    name = sys.argv[1]
    logging.disable()
    with atheris.instrument_imports(include=["pocclient", "pocclient_cli", "dpkt", "aiortc.rtp"]):
        module = importlib.import_module(f"tools.fuzzing.{TARGETS[name]}")
        seeds = module.seeds(name)
        for seed in seeds:
            getattr(module, name)(seed)  # So that what is imported late is instrumented too.
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds):
            Path(corpus, str(index)).write_bytes(seed)
        flags = [f"-artifact_prefix={tempfile.gettempdir()}/{name}-", "-timeout=20", *sys.argv[2:]]
        atheris.Setup([sys.argv[0], corpus, *flags], getattr(module, name))
        atheris.Fuzz()
