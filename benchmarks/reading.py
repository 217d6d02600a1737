"""Time and peak memory of `vid2dae.read` against a table's size, beside `pandas.read_csv` on clean files."""

import argparse
import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import vid2dae
from vid2dae.errors import InputError

RSS_BYTES = 1 if sys.platform == "darwin" else 1024  # the unit of ru_maxrss


def track(rows):
    t = np.arange(rows) / 100
    return pd.DataFrame({"t": t, "x": 640 + 400 * np.sin(t), "y": 100 + 400 * np.cos(t)}).round(4)


def clean(path, rows):
    track(rows).to_csv(path, index=False)


def german(path, rows):
    text = track(rows).to_csv(index=False, header=["Zeit (s)", "X", "Y"], sep=";", decimal=",")
    path.write_text(f"Pendelversuch\n\n{text}", encoding="utf-16")


def stamped(path, rows):
    table = track(rows)
    table.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(table.t, unit="s")).to_csv(path, index=False)


def workbook(path, rows):
    track(rows).to_excel(path, index=False)


def plate(path, rows):
    wells = [f"{row}{column}" for row in "ABCDEFGHIJKLMNOP" for column in range(1, 25)]
    t = 30.0 * np.arange(rows)
    curves = pd.DataFrame(np.exp(-np.outer(t / t[-1], np.linspace(1, 3, 384))).round(4), columns=wells)
    reader = pd.DataFrame({"Cycle Nr.": np.arange(rows) + 1, "Time [s]": t, "Temp. [°C]": 25.0})
    pd.concat([reader, curves], axis=1).to_excel(path, index=False, startrow=3)


def sheets(path, rows):
    with pd.ExcelWriter(path) as book:
        for number in range(rows // 200):
            track(200).to_excel(book, sheet_name=f"Experiment {number}", index=False)


def subjects(path, rows):
    subject, t = np.divmod(np.arange(rows), 10)
    table = {"Subject": subject, "Dose": subject % 7, "Time": t, "conc": np.exp(-t / (3 + subject % 7))}
    pd.DataFrame(table).to_csv(path, index=False)


def grid(path, rows):
    values = np.random.default_rng(0).normal(size=(rows, 1500))
    names = [f"{kind}_{node + 1}" for kind in ("phi", "omega", "P") for node in range(500)]
    table = np.column_stack([np.arange(rows) // 200, np.arange(rows) / 100, values])
    np.savetxt(path, table, "%.17g", ",", header=",".join(["run", "t", *names]), comments="")


def past_the_limit(path, rows):
    path.write_bytes(gzip.compress(b"1,2\n" * 1_000_000) * (rows // 1_000_000))


# Title, writer, file name, row counts, and whether pandas reads it with no option.
CASES = [
    ("clean CSV, 3 columns", clean, "a.csv", (100_000, 1_000_000), True),
    ("UTF-16, title, decimal commas", german, "a.csv", (100_000, 1_000_000), False),
    ("date-time stamps", stamped, "a.csv", (100_000, 1_000_000), False),
    ("clean CSV, 1,502 columns", grid, "a.csv", (400, 4_000), True),
    ("workbook", workbook, "a.xlsx", (10_000, 100_000), False),
    ("workbook, a plate of 384 wells", plate, "a.xlsx", (60, 600), False),
    ("workbook, 200 rows a sheet", sheets, "a.xlsx", (4_000, 40_000), False),
    ("CSV, 10 rows a subject", subjects, "a.csv", (10_000, 100_000), True),
    ("gzip past the row limit: refused", past_the_limit, "a.csv.gz", (1_000_000_000,), False),
]


def measure(reader, path):
    """CPU seconds and the growth of peak memory, in this process."""
    read = vid2dae.read if reader == "vid2dae" else pd.read_csv
    memory, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    try:
        read(path)
    except InputError as error:
        if "limit" not in str(error):
            raise
    seconds = time.process_time() - start
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) * RSS_BYTES / 1e6


def apart(*arguments):
    """Run a step in a new process, since a child inherits the peak memory of the parent that wrote a file."""
    command = [sys.executable, __file__, "--step", *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smaller size of each case")
    parser.add_argument("--step", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        kind, path, *rest = options.step
        result = CASES[int(rest[0])][1](Path(path), int(rest[1])) if kind == "write" else measure(kind, path)
        print(json.dumps(result))
        return
    print("| Table | Rows | File (MB) | CPU (s) | Added peak memory (MB) | pandas CPU (s) |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for case, (title, _, name, sizes, plain) in enumerate(CASES):
            path = Path(folder) / name
            for rows in sizes[:1] if options.quick else sizes:
                apart("write", path, case, rows)
                seconds, memory = apart("vid2dae", path)
                peer = f"{apart('pandas', path)[0]:.2f}" if plain else ""
                size = path.stat().st_size / 1e6
                print(
                    f"| {title} | {rows:,} | {size:.1f} | {seconds:.2f} | {memory:.0f} | {peer} |", flush=True
                )


if __name__ == "__main__":
    main()
