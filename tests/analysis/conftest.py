import control
import numpy as np
import pytest

import mor_fit

s = control.tf("s")
STABLE = control.ss(1 / (s + 1) + 3 / (s**2 + 0.3 * s + 9) + 5 / (s**2 + 0.05 * s + 200))
PLANTS = {
    "stable": (STABLE, 3),
    "discrete": (STABLE.sample(0.1), 3),
    "unstable": (STABLE + 1 / (s - 0.3), 4),
    "integrating": (STABLE / s, 4),
    "mimo": (control.append(STABLE, control.ss(2 / (s + 2))) * np.array([[1, 0.5], [-0.3, 1]]), 4),
}


@pytest.fixture(scope="session", params=PLANTS)
def reduced(request, tmp_path_factory):
    """A plant and its Reduction, which has been through a file."""
    plant, order = PLANTS[request.param]
    path = tmp_path_factory.mktemp("analysis") / "model.nc"
    mor_fit.reduce(plant, order).save(path)
    return plant, mor_fit.load(path)
