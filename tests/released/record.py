"""Records what a release offers and stores, as the files in this folder.

The files here were written by commit cab69d7, and must not be written again by later code:

    PYTHONPATH=<a checkout of that commit> python tests/released/record.py
"""

import argparse
import dataclasses
import inspect
import json
import pickle
from pathlib import Path

import control
import numpy as np
import scipy.sparse
import xarray as xr

import benchmarks_slicot
import mor_fit
from mor_fit.cli_flags import build_parser

FOLDER = Path(__file__).parent
OMEGA = np.geomspace(0.1, 10, 8)
PLANTS = {
    "continuous": control.ss(control.tf([1, 3], [1, 3, 2])),
    "discrete": control.ss(control.tf([1, 0.5], [1, -0.75, 0.125], 0.25)),
    "mimo": control.ss(
        [[-1, 2], [-2, -1]],
        [[1, 0, 1], [0, 2, 1]],
        [[1, 0], [1, 1]],
        0,
        inputs=["force", "τ", "<heat>"],
        outputs=["x", "θ"],
        name="rig",
    ),
}


def parameters(function):
    """The signature as a list such as ["source", "order=None", "*", "tol=None"]."""
    found = []
    for item in inspect.signature(function).parameters.values():
        if item.kind is item.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        found.append(str(item.replace(annotation=item.empty)))
    return [text for text in found if not text.startswith("_")]


def flags():
    """For each command and flag: how many values it takes, its default, and its choices."""
    parser = build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [action.nargs, action.default, action.choices and list(action.choices)]
        for name, command in {"mor-fit": parser, **commands.choices}.items()
        for action in command._actions
        for flag in action.option_strings
    }


def _interface(results):
    """The parameters of each public function and class, and None for each other public name."""
    names = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (mor_fit, mor_fit.rational, benchmarks_slicot)
        for name in module.__all__
    }
    names |= {type(result).__name__: type(result) for result in results}
    for name, owner in list(names.items()):
        if inspect.isclass(owner) and owner is not mor_fit.FitWarning:
            members = set(dir(owner)) - set(dir(Exception))
            public = sorted(m for m in members if m == "__call__" or not m.startswith("_"))
            names |= {f"{name}.{member}": getattr(owner, member) for member in public}
            if dataclasses.is_dataclass(owner):
                fields = (field.name for field in dataclasses.fields(owner))
                names |= {f"{name}.{field}": None for field in fields if field[0] != "_"}
    # Users construct only the classes that they can import. FitWarning has no signature of its own.
    return {
        name: parameters(item)
        if callable(item) and "." in name and item is not mor_fit.FitWarning
        else None
        for name, item in names.items()
    }


class _Pickler(pickle.Pickler):
    """Stores the package's objects as `pickle` does, but nothing that ties them to one machine.

    A Dataset is stored as a call of its constructor, since xarray's internals change by version.
    """

    def reducer_override(self, item):
        if isinstance(item, Exception):
            return item.__reduce__()  # once Dask is imported, tblib would add the traceback's paths
        if not isinstance(item, xr.Dataset):
            return NotImplemented
        data, coords = (
            {name: (v.dims, v.values.tolist(), v.attrs) for name, v in part.items()}
            for part in (item.data_vars, item.coords)
        )
        return xr.Dataset, (data, coords, item.attrs)


def _write_json(name, table):
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    (FOLDER / name).write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")


def _record():
    reductions = {name: mor_fit.reduce(plant, 2, omega=OMEGA) for name, plant in PLANTS.items()}
    for name, reduction in reductions.items():
        reduction.save(FOLDER / f"{name}.nc")
    plant = PLANTS["continuous"]
    design = mor_fit.design_loop(control.frd(plant, OMEGA), lambda model: 1.0, orders=[2])
    E = scipy.sparse.diags_array([2.0, 0])
    stored = {
        **reductions,
        "descriptor": mor_fit.Descriptor(-np.eye(2), [1, 1], [1, 3], E=E, inputs="f", name="rod"),
        "check": design.check,
        "design": design,
    }
    try:
        mor_fit.design_loop(control.frd(plant, OMEGA), lambda model: -10.0, orders=[2])
    except mor_fit.DesignError as error:
        stored["error"] = error
    with (FOLDER / "objects.pickle").open("wb") as file:
        _Pickler(file).dump(stored)
    _write_json("names.json", _interface([design, design.check, design.attempts[0]]))
    _write_json("flags.json", flags())


if __name__ == "__main__":
    _record()
