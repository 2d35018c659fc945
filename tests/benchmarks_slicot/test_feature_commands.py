import pytest

from benchmarks_slicot.__main__ import main
from tests.benchmarks_slicot.test_commands import tables


def test_the_delay_is_found_and_saves_states(capsys):
    assert main(["delay", "third-order"]) == 0
    (rows,) = tables(capsys.readouterr().out)
    assert [row["states"] for row in rows] == ["3", "3"]
    for row in rows:
        assert float(row["delay off"]) < 0.01
        assert float(row["error"]) < 2e-3
        assert int(row["states without"]) > 3


def test_the_short_records_are_judged_beside_their_peers(capsys, monkeypatch):
    monkeypatch.setattr("benchmarks_slicot.records._TRIALS", 1)
    assert main(["records", "short"]) == 0
    (rows,) = tables(capsys.readouterr().out)
    for row in rows:
        ours, best, welch = (float(row[k][:-1]) for k in ("mor-fit", "output error", "Welch"))
        assert welch < best - 3 < ours


def test_the_passive_chain_is_closer_than_pymors(capsys):
    pytest.importorskip("pymor")
    assert main(["passive", "chain"]) == 0
    (rows,) = tables(capsys.readouterr().out)
    errors = {row["model"]: float(row["error"]) for row in rows if row["states"] == "12"}
    assert errors["pyMOR PRBT"] == pytest.approx(7.79e-4, rel=0.01)
    assert errors["mor-fit, passive"] < min(e for name, e in errors.items() if "pyMOR" in name)
