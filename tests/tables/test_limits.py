import gzip
import tracemalloc
import zipfile

import numpy as np
import pytest

from vid2dae.errors import InputError
from vid2dae.tables import limits, load


def refusal_peak(source, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            load(source)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_too_many_rows_are_refused_without_unpacking_them(saved):
    path = saved(gzip.compress(b"1,2\n" * 1_000_000, 1) * 100)
    assert refusal_peak(path, "10,000,000 rows") < 10e6


def test_unpacked_size_counts(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 2_000_000)
    assert refusal_peak(saved(gzip.compress(b"1,2\n" * 5_000_000, 1)), "unpacks to more than 2 MB") < 10e6


def test_a_workbook_that_unpacks_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1_000_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2_000_000))
    with pytest.raises(InputError, match=r"big\.xlsx: unpacks to more than 1 MB"):
        load(tmp_path / "big.xlsx")


def test_an_endless_line(saved):
    assert refusal_peak(saved(b"1" * 20_000_000), "has a line of more than") < 10e6


@pytest.mark.parametrize("sep", [",", " "])
def test_too_many_columns(sep, loaded):
    with pytest.raises(InputError, match="20,000 columns"):
        loaded((sep.join(["1"] * 20_001) + "\n") * 3)


def test_one_wide_row_cannot_inflate_a_long_table(loaded):
    with pytest.raises(InputError, match="cells"):
        loaded("1,2\n" * 10_000 + "1," * 15_000)


def test_an_array_is_measured_before_it_is_copied():
    assert refusal_peak(np.broadcast_to(1.0, (5_000_000, 100)), "cells") < 1e6


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: no such file"):
        load(tmp_path / "gone.csv")
    with pytest.raises(InputError, match="is not a file"):
        load(tmp_path)
