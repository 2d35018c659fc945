import pytest

from tests.files.savers import SAVERS


@pytest.fixture
def write(tmp_path):
    """A function that saves text or bytes in a temporary file and returns its path."""

    def write(content, name="sweep.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def saved(tmp_path):
    """A function that saves named arrays and returns the path."""

    def saved(variables, version="7"):
        SAVERS[version](tmp_path / "plant.mat", variables)
        return tmp_path / "plant.mat"

    return saved
