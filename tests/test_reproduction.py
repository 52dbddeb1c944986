import pandas as pd
import pytest

from jobs.reproduce_paper import main


def test_quick_figures_and_times(spark, tmp_path):
    main(["--quick", "--output", str(tmp_path), "--only", "figure1", "figure2", "table1"])
    for name in ("figure1", "figure2"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        errors = pd.read_csv(tmp_path / f"{name}.csv").query("measure == 'ℓ2 error' and m == 10")
        assert errors.set_index("method")["mean"].idxmax() == "naive"
    assert pd.read_csv(tmp_path / "table1.csv")["m"].tolist() == [1, 20, 40, 60, 80, 100]


@pytest.mark.slow
def test_quick_heart_table(spark, data_dir, tmp_path):
    main(["--quick", f"--output={tmp_path}", f"--heart={data_dir}/heart", "--only", "table2"])
    errors = pd.read_csv(tmp_path / "table2.csv", index_col="method")["mean"]
    assert len(errors) == 3 and max(errors["centralized"], errors["debiased"]) < 0.3
