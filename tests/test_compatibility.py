"""Programs written against the released commit cab69d7 keep working, and its files still open."""

import dataclasses
import json
import pickle
import pkgutil

import numpy as np
import pytest

import mor_fit
from tests.released.record import FOLDER, OMEGA, PLANTS, flags, parameters


def recorded(name):
    return json.loads((FOLDER / name).read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.fixture(scope="module")
def result_types(stored):
    """The classes that users get from functions and cannot import."""
    design = stored["design"]
    return {
        "LoopDesign": type(design),
        "LoopCheck": type(design.check),
        "Attempt": type(design.attempts[0]),
    }


def split(signature):
    """The parameters that can be given by position, and the others."""
    end = next((k for k, text in enumerate(signature) if text[0] == "*"), len(signature))
    return signature[:end], set(signature[end:]) - {"*"}


def accepts_every_call(new, old):
    (new_positions, new_keywords), (old_positions, old_keywords) = split(new), split(old)
    added = set(new) - set(old)
    return (
        new_positions[: len(old_positions)] == old_positions
        and old_keywords <= {*new_positions, *new_keywords}
        and all("=" in text or text[0] == "*" for text in added)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a b=1 * c=2", True),
        ("a b=1 c=2 * d=3", True),
        ("a d=3 b=1 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=1 * c=3", False),
        ("a b=1", False),
        ("a b=1 * c=2 d", False),
    ],
)
def test_only_optional_additions_count_as_compatible(new, accepted):
    assert accepts_every_call(new.split(), ["a", "b=1", "*", "c=2"]) == accepted


def test_every_name_keeps_its_parameters_with_their_positions_and_defaults(result_types):
    broken = []
    for name, old in recorded("names.json").items():
        path, _, member = name.rpartition(".")
        if not path:
            continue  # one of `result_types`
        owner = result_types.get(path) or pkgutil.resolve_name(path)
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        if not hasattr(owner, member) and member not in {field.name for field in fields}:
            broken.append(f"{name} is gone")
        elif member not in getattr(owner, "__all__", [member]):
            broken.append(f"{name} is not exported")
        elif old and not accepts_every_call(new := parameters(getattr(owner, member)), old):
            broken.append(f"{name} took {old}, and takes {new}")
    assert not broken


def test_every_flag_keeps_its_values_and_its_default():
    now = flags()
    for flag, (count, default, choices) in recorded("flags.json").items():
        assert now[flag][0] == count, flag
        if isinstance(default, list):  # all methods, of which there may be more
            assert set(default) <= set(now[flag][1]), flag
        else:
            assert now[flag][1] == default, flag
        assert now[flag][2] is None or (choices and set(choices) <= set(now[flag][2])), flag


@pytest.mark.parametrize("storage", ["pickle", "netCDF"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_stored_reduction_works(name, storage, stored, tmp_path):
    result = stored[name] if storage == "pickle" else mor_fit.load(FOLDER / f"{name}.nc")
    plant, system = PLANTS[name], result.system
    points = np.exp(1j * OMEGA * plant.dt) if plant.dt else 1j * OMEGA
    expected = plant(points, squeeze=False)
    assert isinstance(result, mor_fit.Reduction)
    assert (result.order, result.stable, system.dt) == (2, True, plant.dt)
    assert (system.input_labels, system.output_labels) == (plant.input_labels, plant.output_labels)
    np.testing.assert_allclose(system(points, squeeze=False), expected, atol=1e-9)
    np.testing.assert_allclose(result.response.reference.sel(omega=OMEGA), expected, atol=1e-12)
    assert result.method in repr(result)
    assert result.method in result._repr_html_()
    assert mor_fit.compare(plant, {"stored": result}, OMEGA).error.max() < 1e-9
    result.save(tmp_path / "again.nc")
    for again in (mor_fit.load(tmp_path / "again.nc"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(again.system.A, system.A)
        assert (again.error, again.options) == (result.error, result.options)


def test_a_pickled_reduction_is_plotted_and_certified(stored):
    result = stored["continuous"]
    assert result.bode_plot().axes.shape == (3, 1)
    np.testing.assert_array_equal(
        result.hankel_plot().lines[0, 0][0].get_ydata()[:2], result.hankel_values[:2]
    )
    assert mor_fit.check_loop(PLANTS["continuous"], result, 1).certified


def test_a_pickled_descriptor_is_a_source(stored):
    model = stored["descriptor"]
    assert isinstance(model, mor_fit.Descriptor)
    assert (model.name, model.input_labels, model.nstates) == ("rod", ["f"], 2)
    response = mor_fit.frequency_response(model, OMEGA)
    np.testing.assert_allclose(response[0, 0], 3 + 1 / (2j * OMEGA + 1))


def test_a_pickled_check_and_design_keep_their_verdict(stored):
    check, design = stored["check"], stored["design"]
    assert check
    assert check.nu_gap < 1e-9 < check.margin
    with pytest.raises(ValueError, match="Run check_loop again"):
        _ = check.performance
    assert repr(check).startswith("Certified")
    assert check.plot().axes[0, 0].get_title().startswith("Certified")
    assert (design.controller, design.reduction.order, design.check) == (1, 2, check)
    assert "2 states" in repr(design)


def test_a_pickled_design_error_keeps_its_attempts(stored):
    with pytest.raises(mor_fit.DesignError, match="No order gave a certified design") as caught:
        raise stored["error"]
    (attempt,) = caught.value.attempts
    assert (attempt.order, attempt.controller, attempt.check.certified) == (2, -10, False)
    assert "does not stabilise" in repr(attempt)
