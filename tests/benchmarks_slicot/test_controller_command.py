import pytest

from benchmarks_slicot.__main__ import main
from tests.benchmarks_slicot.test_commands import tables


def test_one_state_does_as_well_as_the_direct_search(capsys):
    assert main(["controller", "norm", "--highest", "1"]) == 0
    ((row,),) = tables(capsys.readouterr().out)
    assert row["balred"] == "U"
    assert float(row["reduce_controller"]) == pytest.approx(float(row["direct search"]), rel=2e-3)
