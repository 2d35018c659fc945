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
