"""Runs each notebook in an empty folder: `python -m pytest notebooks`, with the `notebooks` extra."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

# What each lesson should arrive at: the values that its data were made with.
CHECKS = {
    "1-pendulum-lab": "abs(g.value - 9.81) < 0.02",
    "2-double-pendulum": "abs(figures.value['mass ratio'] - 1) < 0.03 and 2 < parting < 30",
    "3-your-own-table": "abs(assay.quantities[2].value - 12) < 1 and abs(rate.subs('A', 5.5) - 5) < 0.1",
    "4-power-grid": "(coupling > 0).sum().sum() == 2 * 12 and weak.status != 'ok' == ac.status",
}


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean_and_reaches_its_result(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert model.status == 'ok' and {CHECKS[path.stem]}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
