"""Which of a file's variables make its model."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

from mor_fit import FitWarning, read_model

S = 0.7j
A = np.array([[-1.0, 2.0, 0.0], [0.0, -30.0, 0.5], [0.0, 0.0, -4.0]])
B = np.array([[1.0, 0.0], [2.0, 1.0], [0.0, 3.0]])
C = np.array([[1.0, 0.0, 2.0]])
D = np.array([[0.5, 0.25]])
M = np.array([[2.0, 0.5, 0.0], [0.5, 3.0, 0.0], [0.0, 0.0, 1.0]])
K = np.array([[9.0, -4.0, 0.0], [-4.0, 7.0, -1.0], [0.0, -1.0, 5.0]])
DAMPING = 0.1 * M + 0.02 * K
I, ZERO = np.eye(3), np.zeros((3, 3))  # noqa: E741
SAMPLED = scipy.linalg.expm(0.1 * A)

ABC = {"A": A, "B": B, "C": C}
MKB = {"M": M, "K": K, "B": B}
FIRST = C @ np.linalg.solve(S * I - A, B)
MASSIVE = C @ np.linalg.solve(S * M - A, B)
STATES = np.linalg.solve(S**2 * M + S * DAMPING + K, B)
LINEARISED = {
    "A": np.block([[ZERO, I], [-np.linalg.solve(M, K), -np.linalg.solve(M, DAMPING)]]),
    "B": np.vstack([0 * B, np.linalg.solve(M, B)]),
    "C": np.hstack([C, 0 * C]),
    "M": M,
    "K": K,
}
SQUARE = LINEARISED | {"B": np.vstack([ZERO, np.linalg.inv(M)]), "C": np.hstack([I, ZERO])}


def value_of(model):
    A, B, C, D, E = (
        scipy.sparse.csc_array(matrix).toarray()
        for matrix in (
            model.A,
            model.B,
            model.C,
            model.D,
            getattr(model, "E", np.eye(model.A.shape[0])),
        )
    )
    return C @ np.linalg.solve(S * E - A, B) + D


READ = {
    "b, c and d": ({"A": A, "b": B, "c": C, "d": D}, FIRST + D),
    "c alone": ({"A": A, "B": B, "c": C[0], "D": D}, FIRST + D),
    "one d": ({"A": A, "b": B[:, :1], "c": C.T, "d": 2.0}, FIRST[:, :1] + 2),
    "e": (ABC | {"e": M}, MASSIVE),
    "M": (ABC | {"M": M}, MASSIVE),
    "a script's constants": (ABC | {"c": 3e8, "d": 2.0, "e": 2.7, "m": 1.0, "k": 5.0}, FIRST),
    "a stiffness and a rate": (ABC | {"k": 5.0, "e": 2.7, "d": 0.3}, FIRST),
    "Rayleigh's a and b": (MKB | {"E": DAMPING, "C": C, "a": 0.1, "b": 0.02}, C @ STATES),
    "an area": (MKB | {"E": DAMPING, "C": C, "A": 0.01}, C @ STATES),
    "a gain and Gramians": (ABC | {"K": B.T, "S": K, "R": K, "T": 20.0}, FIRST),
    "Cp": (MKB | {"E": DAMPING, "Cp": C}, C @ STATES),
    "Cv": (MKB | {"D": DAMPING, "C_v": C}, S * C @ STATES),
    "C as damping": (
        MKB | {"C": DAMPING, "Cp": C, "Cv": 2 * C, "D": D},
        (1 + 2 * S) * C @ STATES + D,
    ),
    "m, k and b": ({"m": M, "k": K, "d": DAMPING, "b": B, "c": C}, C @ STATES),
    "both forms, with D": (LINEARISED | {"D": DAMPING}, C @ STATES),
    "both forms, with E": (LINEARISED | {"E": DAMPING, "D": D}, C @ STATES + D),
    "both forms, one B": (LINEARISED | {"D": DAMPING, "B": B, "C": C}, C @ STATES),
    "both forms, square": (SQUARE | {"D": DAMPING}, np.linalg.inv(S**2 * M + S * DAMPING + K)),
    "a sampled copy": (ABC | {"Ts": 0.1, "F": SAMPLED, "G": B}, FIRST),
}


@pytest.mark.parametrize("version", ["7", "7.3", "npz"])
@pytest.mark.parametrize("name", READ)
def test_what_is_unambiguous_is_read(saved, name, version):
    variables, expected = READ[name]
    model = read_model(saved(variables, version))
    np.testing.assert_allclose(value_of(model), expected)
    assert model.dt == 0


@pytest.mark.parametrize("other", [{"Ac": A}, {"Ad": 0.1 * I}, {"Phi": K}])
def test_other_matrices_leave_a_sampled_model_discrete(saved, other):
    assert read_model(saved(ABC | {"A": SAMPLED, "Ts": 0.1} | other)).dt == 0.1


@pytest.mark.parametrize(
    ("variables", "cause", "select", "expected"),
    [
        ({"A": A, "B": B, "L": C}, "'L'.*transposed", "C=L", FIRST),
        ({"A": A, "B": B[:, :1], "Cout": C}, "'Cout'", "C=Cout", FIRST[:, :1]),
        (ABC | {"Mass": M}, "'Mass'", "E=Mass", MASSIVE),
        (ABC | {"D_1": D}, "'D_1'", "D=D_1", FIRST + D),
        (ABC | {"B": B[:, :1], "d": 2.0}, "'d'", "D=-", FIRST[:, :1]),
        (ABC | {"M": A}, "not symmetric", "E=-", FIRST),
        (MKB | {"C": C, "Cd": DAMPING}, "'Cd'.*undamped", "E=Cd", C @ STATES),
        (ABC | {"A": K, "M": M, "E": DAMPING}, "'M'.*stiffness", "K=A", C @ STATES),
        (ABC | {"Ts": 0.1, "Ad": I + 0.1 * A}, "belong to 'Ad'", "Ts=-", FIRST),
        (ABC | {"Ts": 0.1, "x0": C}, "suggest a continuous", "Ts=-", FIRST),
        (MKB | {"E": DAMPING, "C": 2 * C, "Cp": C}, "'Cp'", "C=-", C @ STATES),
        (ABC | {"InputDelay": 0.2}, "'InputDelay'", None, None),
        (ABC | {"A": SAMPLED, "Tsample": 0.1}, "'Tsample'.*continuous", None, None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_variable_is_named(saved, variables, cause, select, expected):
    path = saved(variables)
    with pytest.warns(FitWarning, match=cause):
        read_model(path)
    if select:
        model = read_model(path, select=select)
        np.testing.assert_allclose(value_of(model), expected)
        assert model.dt == 0


def test_a_disturbance_matrix_named_e(saved):
    path = saved({"plant": ABC | {"E": 2 * B}})
    with pytest.raises(ValueError, match=r"E is 3 x 2.*select='E=-'"):
        read_model(path)
    np.testing.assert_allclose(value_of(read_model(path, select="E=-")), FIRST)
    np.testing.assert_allclose(value_of(read_model(path, select="plant, B=E")), 2 * FIRST)


def test_other_names_are_assigned(saved):
    path = saved({"Ad": SAMPLED, "Bd": B, "C": C, "h": 0.1})
    with pytest.raises(ValueError, match="select='A=Ad,B=Bd'"):
        read_model(path)
    model = read_model(path, select="A=Ad,B=Bd,Ts=h")
    assert isinstance(model, control.StateSpace)
    assert model.dt == 0.1
    np.testing.assert_array_equal(model.A, SAMPLED)
    for select, cause in ("A=Ad,B=Bu", "names 'Bu'"), ("A=Az", "with 'Az'"), ("Q=Ad", "not 'Q'"):
        with pytest.raises(ValueError, match=cause):
            read_model(path, select=select)


def test_the_sampled_model_of_a_workspace_keeps_its_period(saved):
    path = saved(ABC | {"Ad": SAMPLED, "Bd": B, "Ts": 0.1})
    assert read_model(path, select="A=Ad,B=Bd").dt == 0.1


def write_set(folder, matrices):
    for name, matrix in matrices.items():
        with (folder / name).open("wb") as file:
            scipy.io.mmwrite(file, scipy.sparse.coo_array(matrix))


@pytest.mark.parametrize("naming", ["{}.mtx", "beam.{}", "beam_{}.mtx", "{}_beam.mtx"])
def test_longer_names_in_matrix_market(tmp_path, naming):
    matrices = MKB | {"D": DAMPING, "Cp": C, "Cv": C}
    write_set(tmp_path, {naming.format(name): matrix for name, matrix in matrices.items()})
    for path in tmp_path, tmp_path / naming.format("Cp"):
        np.testing.assert_allclose(value_of(read_model(path)), (1 + S) * C @ STATES)


def test_a_main_matrix_with_no_letter(tmp_path):
    write_set(tmp_path, {"rod.mtx": A, "rod_E.mtx": M, "rod_B.mtx": B, "rod_C.mtx": C})
    with pytest.raises(ValueError, match=r"'rod'.*select="):
        read_model(tmp_path)
    np.testing.assert_allclose(value_of(read_model(tmp_path, select="A=rod")), MASSIVE)
    write_set(tmp_path, {"rod.mtx": K, "rod_E.mtx": DAMPING, "rod_M.mtx": M})
    np.testing.assert_allclose(value_of(read_model(tmp_path / "rod.mtx")), C @ STATES)
