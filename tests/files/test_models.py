"""Models from .mat, .npz and Matrix Market files."""

import io
import struct

import control
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from mor_fit import Descriptor, FitWarning
from mor_fit.files import read_model, read_response, read_source
from tests.files.savers import SAVERS

A = np.array([[-1.0, 2.0, 0.0], [0.0, -3.0, 0.5], [0.0, 0.0, -4.0]])
B = np.array([[1.0, 0.0], [2.0, 1.0], [0.0, 3.0]])
C = np.array([[1.0, 0.0, 2.0]])
D = np.array([[0.5, 0.0]])
MODEL = {"A": A, "B": B, "C": C, "D": D}


def assert_matrices(model, expected=MODEL):
    for name, matrix in expected.items():
        found = getattr(model, name)
        assert found.dtype == float
        np.testing.assert_array_equal(scipy.sparse.csc_array(found).toarray(), matrix)


@pytest.mark.parametrize("version", SAVERS)
def test_every_version(saved, version):
    sparse = {} if version == "npz" else {"A": scipy.sparse.csc_array(A)}
    model = read_source(saved(MODEL | sparse | {"Ts": 0.1}, version))
    assert isinstance(model, control.StateSpace)
    assert (model.dt, model.name) == (0.1, "plant")
    assert_matrices(model)


def test_small_integers_and_a_missing_c(saved):
    model = read_model(saved({"A": (2 * A).astype(np.int16), "B": (80 * B).astype(np.uint8)}))
    assert_matrices(model, {"A": 2 * A, "B": 80 * B, "C": 80 * B.T, "D": np.zeros((2, 2))})
    assert model.dt == 0


def test_matlab_shorthands(saved):
    model = read_model(saved({"a": A, "b": B, "c": C, "d": 0, "e": np.zeros((0, 0)), "Ts": -1}))
    assert isinstance(model, control.StateSpace)
    assert model.dt is True
    assert_matrices(model, MODEL | {"D": np.zeros((1, 2))})


def test_vectors(saved):
    model = read_model(saved({"A": A, "B": B[:, 0], "C": C[0], "dt": np.int64(2)}, "npz"))
    assert_matrices(model, {"B": B[:, :1], "C": C})
    assert model.dt == 2


@pytest.mark.parametrize(("states", "kind"), [(2000, control.StateSpace), (2001, Descriptor)])
def test_a_large_sparse_model_stays_sparse(saved, states, kind):
    model = read_model(saved({"A": -scipy.sparse.eye(states), "B": np.ones((states, 1))}))
    assert isinstance(model, kind)
    assert scipy.sparse.issparse(model.A) == (kind is Descriptor)


def test_a_mass_matrix_makes_a_descriptor(saved):
    model = read_model(saved(MODEL | {"E": np.diag([1, 2, 0])}), dt=0.5)
    assert isinstance(model, Descriptor)
    assert model.dt == 0.5
    assert_matrices(model, MODEL | {"E": np.diag([1, 2, 0])})


def test_overruling_the_sample_time_is_not_silent(saved):
    with pytest.warns(FitWarning, match="replaces"):
        assert read_model(saved(MODEL | {"Ts": 0.1}), dt=0.2).dt == 0.2


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_structs(saved, version):
    assert_matrices(read_model(saved({"Problem": {"A": A, "aux": MODEL}}, version)))
    path = saved({"one": MODEL | {"A": 2 * A}, "two": MODEL}, version)
    with pytest.raises(ValueError, match=r"several structs.*select='one'"):
        read_model(path)
    assert_matrices(read_model(path, select="two"))


def test_signal_names_become_labels(saved):
    model = read_model(saved(MODEL | {"InputName": np.array(["f.x", "f.x"], object)}))
    assert model.input_labels == ["f_x", "f_x_2"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": A * 1j}, "A is complex.*mor_fit.rational"),
        ({"B": B * np.nan}, "B holds NaN"),
        ({"A": B}, "A is 3 x 2"),
        ({"B": B.T}, "B is 2 x 3"),
        ({"C": B}, "C is 3 x 2"),
        ({"D": A}, "D is 3 x 3"),
        ({"B": np.zeros((0, 0))}, "no input matrix"),
        ({"C": "text"}, "C is not a matrix of numbers"),
        ({"Ts": -2}, "sample time"),
    ],
)
def test_bad_matrices(saved, changes, cause):
    with pytest.raises(ValueError, match=f"plant.mat: .*{cause}"):
        read_model(saved(MODEL | changes))


@pytest.mark.parametrize("version", SAVERS)
def test_a_file_cut_short(saved, version):
    path = saved(MODEL, version)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="cut short"):
        read_model(path)


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("read", [read_model, read_response, read_source])
def test_matlab_objects_get_advice(saved, write, read):
    scipy.io.savemat(start := io.BytesIO(), {"gain": 2.0})
    texts = b"".join(element(1, text) for text in (b"sys", b"MCOS", b"frd"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, b""))
    with pytest.raises(ValueError, match=r"'sys' is a MATLAB 'frd' object.*dssdata.*frdata"):
        read(write(start.getvalue() + opaque, "object.mat"))

    path = saved({"sys": np.ones(6)}, "7.3")
    with h5py.File(path, "r+") as file:
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
    with pytest.raises(ValueError, match=r"'ss' object.*dssdata"):
        read(path)


def test_matlab_objects_inside_a_struct_are_named(saved, write):
    def array(kind, name, parts):
        flags, shape = struct.pack("<II", kind, 0), struct.pack("<2i", 1, 1)
        return element(14, element(6, flags) + element(5, shape) + element(1, name) + parts)

    scipy.io.savemat(start := io.BytesIO(), {"gain": 2.0})
    texts = b"".join(element(1, text) for text in (b"", b"MCOS", b"idfrd"))
    handle = array(13, b"", element(6, bytes(4)))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle)
    fields = element(5, struct.pack("<i", 8)) + element(1, b"plant\0\0\0")
    for member in opaque, array(1, b"", opaque):
        with pytest.raises(ValueError, match=r"'rig.plant' is a MATLAB 'idfrd' object"):
            read_source(write(start.getvalue() + array(2, b"rig", fields + member)))

    path = saved({"rig": {"inner": {"plant": np.ones(6)}}}, "7.3")
    with h5py.File(path, "r+") as file:
        file["rig/inner/plant"].attrs["MATLAB_class"] = np.bytes_("tf")
    with pytest.raises(ValueError, match=r"plant' is a MATLAB 'tf' object"):
        read_model(path)


@pytest.mark.parametrize("naming", ["beam.{}", "beam_{}.mtx", "{}.mtx", "{}_beam.mtx"])
def test_matrix_market(tmp_path, naming):
    matrices = MODEL | {"E": A + A.T}
    for name, matrix in matrices.items():
        with (tmp_path / naming.format(name)).open("wb") as file:
            scipy.io.mmwrite(file, scipy.sparse.coo_array(matrix) if name in "AE" else matrix)
    for path in tmp_path, tmp_path / naming.format("B"):
        assert_matrices(read_source(path), matrices)


def test_matrix_market_of_second_order(write):
    banner = "%%MatrixMarket matrix {} real {}\r\n% from a solver\r\n"
    write(banner.format("array", "symmetric") + "2 2\n2.0D0\n1\n3\n", "beam.M")
    write(banner.format("coordinate", "general") + "2 2 1\n1 1 0.5\n", "beam.E")
    write(banner.format("array", "general") + "2 1\n1\n0\n", "beam.B", "utf-16")
    write(banner.format("coordinate", "general") + "1 2 1\n1 2 1\n", "beam.C")
    write("tip.z\n", "beam.C.names")
    model = read_model(
        write(banner.format("coordinate", "symmetric") + "2 2 3\n1 1 9\n2 1 -4\n2 2 7\n", "beam.K")
    )
    s = 1.3j
    stiffness = s**2 * np.array([[2, 1], [1, 3]]) + s * np.diag([0.5, 0]) + [[9, -4], [-4, 7]]
    found = model.C @ np.linalg.solve((s * model.E - model.A).toarray(), model.B.toarray())
    np.testing.assert_allclose(found.item(), np.linalg.inv(stiffness)[1, 0])
    assert model.output_labels == ["tip_z"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("coordinate real general\n1 1 1\n1 1 -1,5\n", "damaged"),
        ("coordinate real general\n2 2 2\n1 1 -1\n", "declares 2 entries"),
        ("coordinate real general\n1 1 1\n2 1 -1\n", "damaged"),
        ("coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1\n", "both triangles"),
        ("coordinate complex general\n1 1 1\n1 1 -1 1\n", "only real"),
        ("coordinate real general\n1 1 1\n1 1 -1\n", "no input matrix"),
    ],
)
def test_bad_matrix_market(write, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_model(write(f"%%MatrixMarket matrix {text}", "A.mtx"))


@pytest.mark.parametrize("name", ["pde", "build", "tline", "MNA_1"])
def test_benchmark_files_agree_with_scipy(data_file, name):
    path = data_file(f"slicot/{name}.mat")
    stored = scipy.io.loadmat(path)
    expected = {
        key: scipy.sparse.csc_array(stored[key]).toarray() for key in "ABCE" if key in stored
    }
    assert_matrices(read_model(path), expected)


def test_the_case_of_an_extension_does_not_divide_a_model(write):
    banner = "%%MatrixMarket matrix array real general\n1 1\n"
    write(banner + "3\n", "B.mtx")
    model = read_model(write(banner + "-2\n", "A.MTX"))
    assert (model.A.item(), model.B.item()) == (-2, 3)
