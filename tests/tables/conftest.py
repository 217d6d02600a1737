import numpy as np
import pandas as pd
import pytest

from vid2dae.tables import load


@pytest.fixture
def swing():
    """Two seconds of a bob on a circle, at 25 frames a second."""
    t = np.arange(50) / 25
    angle = 0.8 * np.cos(3 * t)
    return pd.DataFrame({"t": t, "x": 1200 + 400 * np.sin(angle), "y": 400 * np.cos(angle) - 350}).round(3)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def loaded(saved):
    return lambda content, **options: load(saved(content), **options)


@pytest.fixture
def rows():
    """A table's rows as text, without a header."""
    return lambda table, **dialect: table.to_csv(
        index=False, header=False, **{"lineterminator": "\n", **dialect}
    )


@pytest.fixture
def same():
    def check(reading, table):
        pd.testing.assert_frame_equal(
            reading.series.to_frame(), table.reset_index(drop=True), check_dtype=False, rtol=1e-11, atol=1e-9
        )

    return check
