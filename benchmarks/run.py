"""Run the speed and memory benchmarks, beside R spate where it is installed."""

import argparse
import importlib
import os

PARTS = ["likelihood", "sampling", "growth", "startup"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    for part in parser.parse_args().only:
        importlib.import_module(part).main()
