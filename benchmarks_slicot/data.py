"""Other people's data files: found in ``$MOR_FIT_DATA``, or downloaded once and checked."""

import os
from pathlib import Path
from typing import NamedTuple


class Remote(NamedTuple):
    """Where a file is published, and what it must hash to."""

    url: str
    sha256: str


_SLICOT = (
    "https://raw.githubusercontent.com/SLICOT/Benchmark-ModelReduction/"
    "98c1747030c0b1bf48d9353b2dcc9c4583867ca1/"
)
_SLICOT_SHA256 = {
    "CDplayer.mat": "354044d90f5f3a6cd07d3c7e5eee3cb2e8cb5a638295b5074b44daf5e670e453",
    "MNA_1.mat": "ef595e73cc5892a884a6103887eb6dbf45ef3580d22654c5988d32838d55b631",
    "MNA_4.mat": "b1c09f540a5390931dbd2d867ac4437abec136a060e81f3a39d1026b702529fe",
    "MNA_5.mat": "5a76567163d7e8b0870d4ea91697ad4404e10899810a24de6d8271e9f567514e",
    "beam.mat": "9e20dc1c48b8255918e9c9c9d4b092c8c6367fba58ab5553c2af80a12311f7a6",
    "build.mat": "9513bfdf12fb9382a4491755464702bf0e75567d9e4090f9f67f27ebf92ecac7",
    "iss.mat": "af141cbb94286f9b673a2db1f1513254f72c17934329958b71691f770f99272a",
    "pde.mat": "c08771fcf4c86cbd22183a80394414460a875f39935a8d532771e42111abf59f",
    "peec.mat": "89daffedf5e21abe15d9731fbd7741cd5504cebc84d806237d460bfb1ab7db6b",
    "random.mat": "1c607f8933eb5f269f7c67a4922fc75f8fa8672f0400089bba11d8f7ba3e5d9c",
    "tline.mat": "6ee3a3aeb00ed8afa19145bf46f63984f20602c7f89dfcc3548930a3d9f5b553",
}
REMOTES = {f"slicot/{name}": Remote(_SLICOT + name, sha) for name, sha in _SLICOT_SHA256.items()}
REMOTES["measured/overhead_line.mat"] = Remote(
    "https://raw.githubusercontent.com/nla-group/block_aaa/"
    "6e06ba1b130c93414a07365015839f2103119f20/test_block_aaa.mat",
    "97d9f84dceddc3c1d14c34d1af54054d4365e54b0a190375ab022d8a5326fd0a",
)


def fetch(name: str) -> Path:
    """The path of a data file, which is downloaded if this machine has no copy.

    Parameters
    ----------
    name : str
        The path inside the data folder, such as ``"slicot/iss.mat"``.

    Raises
    ------
    FileNotFoundError
        If there is no copy and the download fails. The message says what to put where.
    """
    if name not in REMOTES:
        raise ValueError(f"name {name!r} is not a known data file: {', '.join(REMOTES)}.")
    return find(name) or download(name)


def find(name: str) -> Path | None:
    """The copy in ``$MOR_FIT_DATA``, else an intact earlier download, else None."""
    folder = _data_folder()
    if folder is not None and (folder / name).is_file():
        return folder / name
    import pooch

    cached = _cache_folder() / name
    if name in REMOTES and cached.is_file() and pooch.file_hash(cached) == REMOTES[name].sha256:
        return cached
    return None


def download(name: str) -> Path:
    """Download a file into the user's cache. One that fails its checksum is not kept."""
    import pooch

    url, sha256 = REMOTES[name]
    target = _cache_folder() / name
    try:
        pooch.retrieve(url, f"sha256:{sha256}", fname=target.name, path=target.parent)
    except (OSError, ValueError) as error:  # requests raises OSErrors, a wrong hash ValueError
        raise FileNotFoundError(f"Could not download {name} ({error}). {_advice(name)}") from error
    return target


def _advice(name: str) -> str:
    folder = _data_folder()
    place = folder / name if folder else f"FOLDER/{name}, and set MOR_FIT_DATA to that FOLDER"
    return f"Get {REMOTES[name].url} and save it as {place}."


def _data_folder() -> Path | None:
    folder = os.environ.get("MOR_FIT_DATA")
    return Path(folder).expanduser() if folder else None


def _cache_folder() -> Path:
    import pooch

    return Path(pooch.os_cache("mor-fit"))
