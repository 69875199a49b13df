"""Compare the estimators of a mean over a grid of simulated populations, and on three real ones.

python -m benchmarks.comparison --checkpoint comparison --plot docs/comparison.svg
python -m benchmarks.comparison --replicates 50 --sizes 400 --rates 0.7 --methods Calibration Heckman
"""

import tempfile
from itertools import product
from pathlib import Path

from benchmarks.comparison.cells import CONDITIONS, METHODS, REAL, Cell, strength_of
from benchmarks.comparison.report import plot, print_tables, summary
from benchmarks.comparison.running import run
from benchmarks.harness import arguments

SLOW = "PseudoLikelihood"
"""Its work grows with the square of the rows, so by default it gets fewer cells and a quarter of the replicates."""


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 400])
    parser.add_argument("--rates", type=float, nargs="+", default=[0.7, 0.4], help="response rates")
    parser.add_argument("--strengths", type=float, nargs="+", default=[0.5, 0.05], help="the instruments' partial R²")
    parser.add_argument("--conditions", nargs="*", default=CONDITIONS, choices=CONDITIONS)
    parser.add_argument("--populations", nargs="*", default=list(REAL), choices=list(REAL), help="the real ones")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--full", action="store_true", help="run the slow method as the others are")
    parser.add_argument("--checkpoint", type=Path, help="a folder to resume from; empty it after changing any code")
    parser.add_argument("--table", type=Path, help="a CSV file for every cell's figures and Monte Carlo errors")
    parser.add_argument("--plot", type=Path, help="a file for the plot")
    options = parser.parse_args()
    if not all(0 < share < 1 for share in (*options.rates, *options.strengths)):
        parser.error("Rates and strengths must be between 0 and 1.")
    kinds = [
        ("simulated", condition, strength) for strength, condition in product(options.strengths, options.conditions)
    ]
    kinds += [(name, "right", round(strength_of(name), 2)) for name in options.populations]
    if not kinds:
        parser.error("Give at least one condition or population.")
    plan = {}
    for kind, sample in product(kinds, product(options.rates, options.sizes)):
        cell, counts = Cell(*kind, *sample), dict.fromkeys(options.methods, options.replicates)
        is_first = sample == (options.rates[0], options.sizes[0])
        is_strongest = cell.population in REAL or cell.strength == max(options.strengths)
        if not options.full and counts.pop(SLOW, None) and is_first and is_strongest:
            counts[SLOW] = max(options.replicates // 4, 2)
        plan[cell] = counts
    with tempfile.TemporaryDirectory() as scratch:
        table = summary(run(plan, options.checkpoint or Path(scratch)))
    print_tables(table)
    if options.table:
        table.to_csv(options.table)
    if options.plot:
        plot(table, options.plot)


if __name__ == "__main__":
    main()
