"""The example notebook, in a real Jupyter kernel."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from tests.support import read

EXAMPLE = Path(__file__).parents[1] / "docs" / "notebook.ipynb"


def execute(folder, notebook):
    """The outputs of all its cells."""
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", ())]


def printed(outputs):
    return "".join(output.text for output in outputs if output.output_type == "stream")


@pytest.mark.slow
def test_it_runs_then_computes_nothing_and_is_refused_after_an_edit(tmp_path):
    outputs = execute(tmp_path, nbformat.read(EXAMPLE, 4))
    out = tmp_path / "results" / "heat"
    fits = read(out)
    assert fits.status.eq("ok").all() and set(fits.dgp) == {"Heat"}
    assert fits.estimator.value_counts().to_dict() == {"Polynomial[degree=5]": 10, "pdlnm": 10}
    assert "20 fits to do" in printed(outputs) and len(shown(outputs, "image/png")) == 2
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    bar, tables = shown(outputs, "text/html")
    assert '<progress value="1.0000"' in bar and "<table>" in tables and "error_at_35" in tables
    stored = {path.suffix for path in out.rglob("*") if path.is_file()}
    assert stored <= {".json", ".parquet", ".csv", ".md", ".tex", ".png", ".pdf", ".html", ""}
    assert not (out / "plug-ins").exists()

    # A new kernel, with the cells at other places. Then the helper is edited in that kernel.
    notebook = nbformat.read(EXAMPLE, 4)
    helper, study = (
        next(cell.source for cell in notebook.cells if text in cell.source)
        for text in ("def powers", "harness.run")
    )
    cells = ["unrelated = 1", "# A comment changes nothing.\n" + helper, study]
    first, *later = map(nbformat.v4.new_code_cell, [*cells, helper.replace("15", "14"), study])
    notebook.cells = [first, *notebook.cells[:-3], *later]
    with pytest.raises(CellExecutionError) as refusal:
        execute(tmp_path, notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert printed(outputs).count("0 fits to do, 20 stored already") == 2
    assert refusal.value.ename == "InputError"
    for words in ("powers, which it uses, has changed", "+    return", '{"NEW": the object}'):
        assert words in refusal.value.evalue
    assert read(out).equals(fits)
