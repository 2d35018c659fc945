from benchmarks_slicot import loops
from benchmarks_slicot.__main__ import main
from tests.benchmarks_slicot.test_commands import tables


def test_scaling_certifies_more_and_nothing_false(capsys, monkeypatch, data_file):
    data_file("plants/hdd_pzt.npz")
    monkeypatch.setattr(loops, "_ORDERS", (4,))
    assert main(["loops", "hdd_pzt"]) == 0
    ((_, total),) = tables(capsys.readouterr().out)
    assert int(total["loops"]) > int(total["stable"]) >= int(total["certified"])
    assert int(total["certified"]) > int(total["unscaled"])
    assert total["false"] == total["changed"] == "0"
