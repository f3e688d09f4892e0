"""Run all benchmarks, or the named ones, on one thread: python -m benchmarks [ewa peer ...]"""

import importlib
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    available = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    if unknown := set(sys.argv[1:]) - set(available):
        sys.exit(f"There is no benchmark {sorted(unknown)}. Choose from {available}.")
    for name in sys.argv[1:] or available:
        print(f"\n{name}")
        for row in importlib.import_module(f"benchmarks.bench_{name}").run():
            print(f"  {row}", flush=True)
