"""Peak memory of a bootstrap as rows and replicates grow. Each case runs in its own process, on simulated data.

python benchmarks/memory.py
"""

import resource
import subprocess
import sys

from el_bootstrap import simulated
from harness import describe_machine, report

import nmar_jax as nj

CASES = [(20_000, 1_000), (20_000, 10_000), (1_000_000, 100)]


def peak_mebibytes(rows: int, replicates: int) -> float:
    model = nj.EmpiricalLikelihood(response="y", auxiliary="x1 + x2")
    nj.fit(model, nj.Survey(simulated(rows, 2), "y")).bootstrap(replicates, seed=1, progress=False).mean()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(f"{peak_mebibytes(*map(int, sys.argv[1:])):,.0f} MiB", end="")
    else:
        describe_machine()
        peaks = {
            f"{rows:,} rows, {count:,} replicates": subprocess.check_output(
                [sys.executable, __file__, str(rows), str(count)], text=True
            )
            for rows, count in CASES
        }
        report("Peak resident memory of the whole process", peaks)
