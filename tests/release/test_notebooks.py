"""The notebooks run, show what their text says, and are stored with their outputs."""

import nbclient
import nbformat
import pytest

from tests.support import ROOT

# A smaller size for every run, and the notebook's claim.
NOTEBOOKS = {
    "1_paper": (
        "SETUPS, REALIZATIONS = 2, 2",
        """
se = {name: [x.value for x in results["fixed"].sum_se(name)] for name in methods}
assert se["shaped model"][1] > se["the paper's BCD"][1] > 3 * se["uniform bits, RZF"][1]
assert se["strongest APs"][3] > se["the paper's BCD"][3]""",
    ),
    "2_your_network": (
        "STEPS, SAMPLES = 80, 50",
        """
assert result.ratio("shaped, learned", over="shaped, not calibrated")[0].value > 1.5
assert result.ratio("BCD, learned", over="BCD, true offsets")[0].value > 0.97""",
    ),
    "3_your_head": (
        "SEEDS, STEPS, SAMPLES = 1, 100, 50",
        """
gain, margin = result.ratio("your head", over="its start")[0]
assert gain - margin > 1.02
assert result.ratio("your head", over="16 exact rounds")[0].value < 1""",
    ),
    "4_predictor": (
        "STEPS, SAMPLES = 100, 50",
        """
assert result.ratio("learned", over="untrained")[0].value > 1.1
assert result.ratio("learned", over="Wiener filter")[0].value < 1""",
    ),
}


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_runs_and_bears_out_its_text(name, whole, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook, (small, claim) = read(name), NOTEBOOKS[name]
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    sizes.source = sizes.source if whole else small
    notebook.cells.append(nbformat.v4.new_code_cell(claim))
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert notebook.cells[-1].execution_count


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_its_outputs_are_stored(path):
    assert path.stem in NOTEBOOKS
    cells = [cell for cell in read(path.stem).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    # Warnings hold paths of the machine that ran it.
    assert [x for x in outputs if x.output_type == "error" or x.get("name") == "stderr"] == []
