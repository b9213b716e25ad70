"""Blind fits of the authors' data: python -m benchmarks.accuracy FOLDER"""

import argparse

import numpy as np

import gpytorch_wave as gw
from benchmarks.common import authors_layouts, report
from benchmarks.problems import Problem
from benchmarks.search import shortfall
from gpytorch_wave.simulation import paper_case
from gpytorch_wave.study.experiments import estimation_errors
from gpytorch_wave.study.plan import PUBLISHED, SENSOR_COUNTS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the authors' files, in folders ring and mix")
    folder, found = parser.parse_args().folder, []
    for name in ("ring", "mix"):
        case, errors = paper_case(name), {}
        for number, layout in enumerate(authors_layouts(folder, name)):
            for count in SENSOR_COUNTS[1:] if number == 0 else (10, 30):
                problem = Problem(layout.select(slice(count)), case.sources, case.speed, case.noise)
                result = gw.fit(problem.data, problem.kinds, progress=False)
                errors.setdefault(count, []).append(estimation_errors(name, result, 0.01))
                found += [shortfall(problem, result) < 2] * (count >= 10)
        for row in (row for row in PUBLISHED[name] if row.endswith("L2")):
            for count, own in errors.items():
                paper = PUBLISHED[name][row][SENSOR_COUNTS.index(count)]
                report(f"{name} {row}, layout 1, {count} sensors", f"{own[0][row]:.3f}", f"paper {paper}")
            for count in (10, 30):
                median = np.median([own[row] for own in errors[count]])
                report(f"{name} {row}, median of {len(errors[count])} layouts, {count} sensors", f"{median:.4f}")
    report("fits that reach the optimum of a start at the truth", f"{sum(found)} of {len(found)}", "95%")


if __name__ == "__main__":
    main()
