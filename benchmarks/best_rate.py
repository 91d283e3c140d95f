"""`reflector best-rate` against rustworkx, each as a whole process on the same workload.

usage: python -m benchmarks.best_rate [ROUTE_WORKLOAD.py]

The generator defaults to tools/route_workload.py beside the folder REFLECTOR_SAMPLES.
"""

import os
import subprocess
import sys
import time
from math import isclose
from pathlib import Path
from statistics import median

HERE = Path(__file__).resolve().parent
REFLECTOR = [sys.executable, str(HERE.parent / "manage.py"), "best-rate"]
RUSTWORKX = [sys.executable, str(HERE / "peers/best_rate_rustworkx.py")]
# %g keeps six digits.
PRINTED_PRECISION = 5.1e-6


def timed(command: list[str], workload: bytes) -> tuple[float, str]:
    start = time.perf_counter()
    output = subprocess.run(command, input=workload, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - start, output.decode()


def typical(workload: bytes, runs: int) -> tuple[float, str]:
    results = [timed(REFLECTOR, workload) for _ in range(runs)]
    return median(seconds for seconds, _ in results), results[0][1]


def main(generator: Path) -> int:
    def workload(arguments: str) -> bytes:
        return subprocess.check_output([sys.executable, str(generator), *arguments.split()])

    plain = workload("20 500 20000")
    seconds, output = typical(plain, 5)
    cycles_seconds, cycles_output = typical(workload("20 500 20000 --cycles"), 5)
    baseline_seconds, baseline = timed(RUSTWORKX, plain)
    wide_seconds, _ = typical(workload("20 5000 20000"), 3)

    rates = [float(line.split()[5]) for line in output.splitlines() if line.startswith("BEST_RATES_BEGIN")]
    same = sum(
        isclose(ours, float(theirs), rel_tol=PRINTED_PRECISION)
        for ours, theirs in zip(rates, baseline.split(), strict=True)
    )
    looping = cycles_output.count("CYCLE") + cycles_output.count("CACHED")
    speed_up, slow_down = baseline_seconds / seconds, cycles_seconds / seconds
    print(f"rustworkx  20 500 20000   {baseline_seconds:6.2f} s")
    print(f"reflector  20 500 20000   {seconds:6.2f} s  {speed_up:.1f}x faster (target: 15 or more)")
    print(f"reflector  with --cycles  {cycles_seconds:6.2f} s  {slow_down:.2f}x the time (target: 2 or less)")
    print(f"reflector  20 5000 20000  {wide_seconds:6.2f} s  {wide_seconds / seconds:.1f}x the time")
    print(f"{same} of {len(rates)} rates are the same; with --cycles, {looping} requests met a loop")
    return 0 if same == len(rates) and speed_up >= 15 and slow_down <= 2 else 1


if __name__ == "__main__":
    if len(sys.argv) == 2:
        sys.exit(main(Path(sys.argv[1])))
    if len(sys.argv) == 1 and (samples := os.environ.get("REFLECTOR_SAMPLES")):
        sys.exit(main(Path(samples).resolve().parent / "tools" / "route_workload.py"))
    sys.exit(__doc__)
