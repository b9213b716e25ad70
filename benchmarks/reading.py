"""`read` against `pandas.read_csv` on a million rows in each layout, and its peak memory against the file's size.

Then a table with a row for each sensor against its transpose.

pandas only parses the numbers, and is told the dialect. Times are the best of five, in CPU seconds of one thread.
"""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas

from gpytorch_wave.data import read


def layouts(rows):
    """For each layout: the table, how it is written, and the arguments of `read`."""
    random = np.random.default_rng(0)
    positions, names = random.uniform(-1, 1, (8, 3)).round(4), [f"mic{k}" for k in range(8)]
    sensor, sample = np.divmod(np.arange(rows), rows // 8)
    long = pandas.DataFrame(positions[sensor], columns=list("xyz"))
    long = long.assign(t=sample / 48000, value=random.normal(size=rows))
    named = long.assign(sensor=np.array(names)[sensor])
    wide = pandas.DataFrame(random.normal(size=(rows, 8)), columns=names)
    timed = pandas.concat([pandas.DataFrame({"t": np.arange(rows) / 48000}), wide], axis=1)
    gappy = timed.copy()
    gappy.iloc[::1000, 3] = np.nan
    by_sensor = pandas.DataFrame(random.normal(size=(rows // 1000, 1003)), columns=[*"xyz", *range(1000)])
    given = {"positions": positions}
    yield "a row a sample", long, {}, {}
    yield "  without a header", long, {"header": False}, {}
    yield "  blanks", long, {"sep": " "}, {}
    yield "  decimal commas, CR LF", long, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, {}
    yield "  with names", named, {}, {}
    yield (
        "  names alone, instant by instant",
        named.sort_values("t", kind="stable")[["sensor", "t", "value"]],
        {},
        given,
    )
    yield "a row an instant", timed, {}, given
    yield "  with gaps", gappy, {}, given
    yield "bare traces", wide, {"header": False}, given | {"sample_rate": 48000}
    yield "a row a sensor, 1000 samples each", by_sensor, {}, {"sample_rate": 48000}


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def compare_with_transposes(path, samples):
    """Print the time for a row a sensor over that for a row an instant, both with times and names."""
    print("\n| sensors | a row an instant (s) | a row a sensor, over that |\n|---|---|---|")
    random = np.random.default_rng(0)
    for count in (2, 4, 8, 64):
        positions, times = random.uniform(-1, 1, (count, 3)), np.arange(samples // count) / 48000
        numbers = np.vstack([times, random.normal(size=(count, len(times)))])
        cells = np.column_stack([["t", *(f"mic{k}" for k in range(count))], np.char.mod("%.9g", numbers)])
        best = []
        for table in (cells.T, cells):
            path.write_text("".join(",".join(row) + "\n" for row in table.tolist()))
            best.append(min(seconds(read, path, positions=positions) for _ in range(5)))
        print(f"| {count} | {best[0]:.2f} | {best[1] / best[0]:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    warnings.simplefilter("ignore")
    print("| layout | pandas (s) | time over pandas' | peak memory over the file's size |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table, dialect, arguments in layouts(rows):
            table.to_csv(path, index=False, float_format="%.9g", **dialect)
            told = {key: dialect[key] for key in ("sep", "decimal") if key in dialect}
            told["header"] = 0 if dialect.get("header", True) else None
            runs = [(seconds(pandas.read_csv, path, **told), seconds(read, path, **arguments)) for _ in range(5)]
            theirs, ours = np.min(runs, axis=0)
            tracemalloc.start()
            read(path, **arguments)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"| {name} | {theirs:.2f} | {ours / theirs:.2f} | {peak / path.stat().st_size:.1f} |", flush=True)
        compare_with_transposes(path, rows)


if __name__ == "__main__":
    main()
