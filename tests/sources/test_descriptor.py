import pickle

import numpy as np
import pytest
import scipy.sparse

from mor_fit import Descriptor

GOOD = {"A": -np.eye(2), "B": np.ones((2, 1)), "C": np.ones((3, 2))}


def test_matrices_are_copied_as_float64_and_sparse_stays_sparse():
    A, B = scipy.sparse.csr_matrix(-np.eye(2, dtype=np.int16)), np.ones(2)
    model = Descriptor(A, B, np.float32([1, 2]), E=scipy.sparse.eye(2, dtype=np.uint8))
    B[0] = 9
    assert [scipy.sparse.issparse(matrix) for matrix in (model.A, model.B, model.E)] == [1, 0, 1]
    assert {getattr(model, name).dtype for name in "ABCDE"} == {np.dtype(float)}
    assert (model.B.tolist(), model.C.tolist(), model.D.tolist()) == ([[1], [1]], [[1, 2]], [[0]])


def test_repeated_sparse_entries_of_a_small_integer_type_do_not_wrap():
    A = scipy.sparse.coo_array((np.uint8([200, 200]), ([0, 0], [0, 0])), shape=(1, 1))
    assert Descriptor(A, 1, 1).A[0, 0] == 400


def test_names_timebase_and_pickling():
    model = Descriptor(**GOOD, D=2, dt=np.int64(1), inputs="f.x", outputs=[*"aab"], name="rig.v2")
    model = pickle.loads(pickle.dumps(model))
    assert (model.input_labels, model.output_labels) == (["f_x"], ["a", "a_2", "b"])
    assert model.D.tolist() == [[2], [2], [2]]
    assert repr(model) == "<Descriptor rig_v2: 2 states, 3 x 1, dense, dt=1.0>"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": np.ones((2, 2, 2))}, "A must be a matrix"),
        ({"B": np.ones((3, 1))}, "B must have 2 rows"),
        ({"C": np.ones((2, 3))}, "C must have 2 columns"),
        ({"D": np.ones((1, 3))}, r"D must have shape \(3, 1\)"),
        ({"E": np.eye(3)}, "E must have the shape of A"),
        ({"B": np.ones((2, 0))}, "at least one input"),
        ({"D": np.nan}, "D holds NaN"),
        ({"E": scipy.sparse.eye(2) * np.inf}, "E holds NaN or Inf"),
        ({"B": [1, 1j]}, "B is complex.*mor_fit.rational"),
        ({"A": scipy.sparse.eye(2) * 1j}, "A is complex.*mor_fit.rational"),
        ({"A": [[1, 2], [3]]}, "A is ragged"),
        ({"A": "matrix"}, "A must hold numbers"),
        ({"C": None}, "C must hold numbers"),
        ({"outputs": ["y"]}, "outputs has 1 names, but the model has 3"),
        ({"dt": -1}, "dt must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Descriptor(**GOOD | change)


def test_sizes_are_refused_before_anything_is_allocated():
    def ones(*shape):
        return np.broadcast_to(1.0, shape)

    def empty(*shape):
        return scipy.sparse.coo_array(shape)

    n, huge = 10**6, 10**11
    for matrices in [
        (ones(n, n), ones(n, 1), ones(1, n)),
        (empty(n, n), ones(n, n), ones(1, n)),
        (empty(n, n), ones(n, 1), ones(1, n), None, ones(n, n)),
        (empty(huge, huge), empty(huge, 1), empty(1, huge)),
        (1, ones(1, n), ones(n, 1)),
    ]:
        with pytest.raises(ValueError, match="over the limit"):
            Descriptor(*matrices)
