"""Seeded properties: any dialect reads back the same, and any bytes give a result or our own error."""

import csv
import io
import random

import numpy as np
import pandas as pd
import pytest

from vid2dae.errors import InputError
from vid2dae.tables import load

DIALECTS, DAMAGES = 150, 120
SNIPPETS = [
    b'"',
    b"\n",
    b",",
    b";",
    b"\t",
    b" ",
    b"#",
    b"-",
    b":",
    b"\0",
    b"\xff",
    b"nan",
    b"1e999",
    b"1e308",
    b"t",
    b"run",
    b"frame",
    b"particle",
    b"x",
    b"12:30",
    b"31/02/2024",
    b"9" * 400,
    b"(",
    b"<",
]


def random_table(rng):
    runs = []
    for run in range(rng.integers(1, 4)):
        count = rng.integers(8, 30)
        table = pd.DataFrame({"run": run, "t": np.arange(count) / 8})
        for name, size in {"A": 1, "höhe": 5000, "E1": 0.01}.items():
            table[name] = np.where(rng.random(count) < 0.1, np.nan, (size * rng.normal(size=count)).round(5))
        runs.append(table)
    return pd.concat(runs, ignore_index=True).drop(columns=["run"] * (len(runs) == 1))


def in_a_random_dialect(table, choice):
    sep, decimal = choice(",;\t| "), choice(".,")
    form = choice(["{:.5f}", "{:.10E}", "{:,.5f}", "{:+.5f}"])
    missing = choice(["NaN", "n/a", "#N/A", "-"] + [""] * 4 * (sep != " "))

    def number(value):
        text = form.format(value)
        text = text.translate(str.maketrans(".,", ",.")) if decimal == "," else text
        return missing if np.isnan(value) else text

    heading, clock = choice(
        [
            (choice(["t", "TIME", "Zeit (s)"]), number),
            ("time [ms]", lambda t: number(t * 1000)),
            ("Time", lambda t: f"00:{t:06.3f}".replace(".", decimal)),
            ("stamp", lambda t: f"2024-01-31T12:00:{t:06.3f}Z"),
        ]
    )
    columns = {heading: map(clock, table.t)} | {
        name: map(number, table[name]) for name in ("A", "höhe", "E1")
    }
    if "run" in table and choice([True, False]):
        columns = {choice(["run", "Trial"]): table.run + 1} | columns
    if choice([True, False]):
        columns["Remarks"] = [choice(["ok", "so, so", 'a 5" bob', "two\nlines"]) for _ in table.t]
    out = io.StringIO()
    writer = csv.writer(out, delimiter=sep, quoting=choice([0, 0, csv.QUOTE_ALL]), lineterminator="\n")
    out.write(choice(["", "", "Experiment 3, second try\n\n", "# exported 2024-01-31\n% by a script\n"]))
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(row)
        out.write(choice([""] * 20 + ["\n", "# remark\n"]))
    text = out.getvalue().replace("\n", choice(["\n", "\r\n", "\r"]))
    return text.encode(choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


def test_any_dialect_reads_back_the_same(loaded, same):
    for seed in range(DIALECTS):
        table = random_table(np.random.default_rng(seed))
        same(loaded(in_a_random_dialect(table, random.Random(seed).choice)), table)


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 3, 30])):
        at = rng.randrange(min(len(content), rng.choice([60, len(content)])) + 1)
        content[at : at + rng.choice([0, 1, 8, 200])] = rng.choice([b"", rng.randbytes(2), *SNIPPETS])
    return bytes(content)


@pytest.fixture
def samples(swing, tmp_path):
    swing[:8].to_excel(tmp_path / "book.xlsx", index=False)
    entries = "".join(
        f'<property name="[{n}]"><object><property name="x">{n}</property><property name="y">1</property>'
        "</object></property>"
        for n in range(3)
    )
    project = (
        '<object class="TrackerPanel"><property name="tracks"><property>'
        '<object class="org.opensourcephysics.cabrillo.tracker.PointMass">'
        f'<property name="framedata">{entries}</property></object></property></property></object>'
    )
    long = swing[:12].assign(t=[0, 0, 1, 1, 2, 2] * 2, particle=[0, 1] * 6, run=[0] * 6 + [1] * 6)
    return {
        "dialect": lambda rng: in_a_random_dialect(random_table(np.random.default_rng(0))[:9], rng.choice),
        "long": lambda rng: long.to_csv().encode(),
        "blocks": lambda rng: (
            pd.concat([swing[:6]] * 2, axis=1).to_csv(index=False, header=rng.random() < 0.7).encode()
        ),
        "workbook": lambda rng: (tmp_path / "book.xlsx").read_bytes(),
        "project": lambda rng: project.encode(),
        "snippets": lambda rng: b"".join(rng.choices([*SNIPPETS, *[b"1", b"2.5", b",", b"\n"] * 8], k=60)),
        "noise": lambda rng: rng.randbytes(rng.choice([3, 30, 300])),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["dialect", "long", "blocks", "workbook", "project", "snippets", "noise"])
def test_any_bytes_give_a_valid_series_or_our_own_error(kind, samples, saved):
    for seed in range(DAMAGES):
        rng = random.Random(seed)
        try:
            series = load(saved(damaged(samples[kind](rng), rng))).series
        except InputError as error:
            assert str(error).startswith("data.csv: ")
            continue
        assert series.values.shape == (len(series), len(set(series.names)))
        assert all(name.isidentifier() for name in series.names)
        assert np.isfinite(series.t).all() and not np.isinf(series.values).any()
        assert series.run[0] == 0 and np.isin(np.diff(series.run), (0, 1)).all()
        assert all((np.diff(series.t[run]) > 0).all() for run in series.runs())
