import control
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mor_fit.common.labels import valid_labels, valid_name


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["V(out)", "$x_1$", "<b>", "_z"], ["V(out)", "$x_1$", "<b>", "_z"]),
        (["a.b", "a_b", "a_b_2"], ["a_b", "a_b_3", "a_b_2"]),
        (["", None, " \n"], ["y[0]", "y[1]", "y[2]"]),
        (["-v", "x[0:2]", b"caf\xc3\xa9", 7], ["_v", "x[0_2]", "café", "7"]),
    ],
)
def test_labels_change_only_where_they_must(names, labels):
    assert valid_labels(names, "y") == labels


@given(st.lists(st.text(alphabet="ay._-[]:02 \n", max_size=5), min_size=1, max_size=6))
def test_python_control_keeps_every_label_and_finds_it(names):
    labels = valid_labels(names, "y")
    system = control.ss([], [], [], [[1.0]] * len(names), outputs=labels)
    assert system.output_labels == labels
    assert [system.find_outputs([label]) for label in labels] == [[i] for i in range(len(names))]
    assert valid_labels(labels, "y") == labels


def test_a_blank_system_name_is_none():
    assert [valid_name(name) for name in (None, " ", "plant.mat")] == [None, None, "plant_mat"]
