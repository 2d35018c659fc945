import matplotlib.image
import pytest

from benchmarks_slicot.__main__ import main
from benchmarks_slicot.paper import experiments
from tests.benchmarks_slicot.test_commands import run


@pytest.fixture(autouse=True)
def _empty_folder_and_one_timed_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiments, "_TIMED_RUNS", 1)


def test_prints_the_published_figures_beside_ours(capsys):
    errors, (orders,) = run(capsys, "paper overhead-line --methods set-valued-aaa --plot line.png")
    assert [(row["d"], row["states"]) for row in errors] == [("10", "30"), ("20", "60")]
    assert [row["published"] for row in errors] == ["6.522e-03", "1.707e-03"]
    for row in errors:
        assert float(row["RMSE"]) == pytest.approx(float(row["published"]), rel=0.02)
        assert float(row["fit, ms"]) > 0
    assert (orders["1e-03"], orders["1e-06"]) == ("25 (25)", "31 (31)")
    assert matplotlib.image.imread("line.png").std() > 0


def test_examples_made_from_formulas_need_no_data_and_the_curves_can_be_skipped(capsys, tmp_path):
    toy, noisy = run(capsys, "paper toy-symmetric noisy-scalar --seeds 1 --no-plot")
    assert (len(toy), len(noisy)) == (18, 12)
    exact = {(row["method"], row["d"]) for row in toy if float(row["RMSE"]) < 1e-10}
    assert {("block-AAA", "5"), ("VF", "6")} <= exact
    assert ("VF", "5") not in exact
    assert list(tmp_path.iterdir()) == []


def test_the_curves_of_several_methods_go_to_paper_png(capsys):
    run(capsys, "paper noisy-scalar --seeds 1 --methods block-aaa loewner")
    assert matplotlib.image.imread("paper.png").std() > 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("paper line", "'line' is not a paper example. Choose from toy-symmetric"),
        ("paper --methods aaa", "'aaa' is not a method"),
        ("paper --seeds 0", "--seeds must be at least 1"),
    ],
)
def test_a_bad_request_is_refused_before_the_work(command, message, capsys):
    assert main(command.split()) == 1
    output, errors = capsys.readouterr()
    assert message in errors
    assert output == ""
