"""The `measured` command, on a small sweep whose truth is known."""

import matplotlib.image
import numpy as np

from benchmarks_slicot.__main__ import main
from tests.benchmarks_slicot.test_commands import tables


def test_both_methods_predict_a_sweep_to_its_noise(tmp_path, capsys):
    s = 1j * np.geomspace(0.1, 10, 80)
    exact = np.column_stack([(s + 2) / (s**2 + s + 1), (3 * s + 1) / (s**2 + s + 1)])
    noise = 1e-3 * np.random.default_rng(0).normal(size=(80, 2, 2)) @ [1, 1j]
    np.savez(tmp_path / "rig.npz", omega=s.imag, response=exact * (1 + noise))
    assert main(["measured", str(tmp_path / "rig.npz"), "--plot", str(tmp_path / "a.png")]) == 0
    (rows,) = tables(capsys.readouterr().out)
    assert [(row["half"], row["method"]) for row in rows] == [
        (half, method) for half in ("even", "odd") for method in ("mor-fit", "scikit-rf")
    ]
    for row in rows:
        assert 5e-4 < float(row["median"]) < float(row["ninth decile"]) < 2e-2
        assert row["stable"] == "yes"
        assert float(row["gain"]) > 0.99
    assert matplotlib.image.imread(tmp_path / "a.png").std() > 0


def test_an_unknown_sweep_is_refused_before_any_work(capsys):
    assert main(["measured", "absent"]) == 1
    assert "absent is not a file" in capsys.readouterr().err
