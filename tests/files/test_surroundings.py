"""Readers leave the process as they found it, and a failed write names its file."""

import errno
import io
import os
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control
import numpy as np
import openpyxl
import pytest

import mor_fit
from tests.files.known import OMEGA, assert_response, first, rows
from tests.files.test_touchstone import VERSION_1
from tests.files.test_uff import record


def workbook(edit=lambda name, content: content):
    book = openpyxl.Workbook()
    book.active.append(["w", "re", "im"])
    for row in np.column_stack([OMEGA, first().real, first().imag]).tolist():
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            archive.writestr(name, edit(name, source.read(name)))
    return copy.getvalue()


def test_threads_leave_the_warning_filters_alone(write, saved, monkeypatch):
    paths = [
        write(workbook(), "a.xlsx"),
        write(VERSION_1, "a.s2p"),
        write(record(), "a.uff"),
        write("(sweep)\nw,re,im\n" + rows("{w},{re},{im}")),
        saved({"w": OMEGA, "H": first()}),
    ]
    mor_fit.read_response(paths[-1]).to_netcdf(nc := paths[0].with_suffix(".nc"), engine="h5netcdf")
    paths.append(nc)
    for path in paths:  # importing a library may add a filter, once
        mor_fit.read_response(path)
    before, entered = list(warnings.filters), []
    enter = warnings.catch_warnings.__enter__
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(warnings.catch_warnings, "__enter__", lambda s: entered.append(s) or enter(s))
        list(pool.map(mor_fit.read_response, paths * 4))
    assert not entered
    assert warnings.filters == before


@pytest.mark.filterwarnings("error")
def test_parts_of_a_workbook_that_hold_no_cells_raise_no_warning(write):
    def edit(name, content):
        if name == "xl/styles.xml":
            return content[: content.index(b"<cellStyles")] + b"</styleSheet>"
        extension = b'<extLst><ext uri="{CCE6A557-97BC-4B89-ADB6-D9C93CAAB3DF}"/></extLst>'
        return content.replace(b"</worksheet>", extension + b"</worksheet>")

    assert_response(mor_fit.read_response(write(workbook(edit))))


@pytest.mark.parametrize("name", ["model.nc", "model.mat"])
def test_a_failed_write_names_the_file(tmp_path, monkeypatch, name):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    result = mor_fit.reduce(control.tf(1, [1, 1]), 1)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=name) as failure:
        result.save(tmp_path / name)
    assert (failure.value.errno, Path(failure.value.filename)) == (errno.ENOSPC, tmp_path / name)
    assert not list(tmp_path.iterdir())
