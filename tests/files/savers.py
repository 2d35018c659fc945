"""Writing named arrays in each version of .mat, and as .npz."""

import h5py
import numpy as np
import scipy.io
import scipy.sparse


def save_version_73(path, variables):
    """What MATLAB's save -v7.3 writes: HDF5 after 512 bytes, with transposed arrays."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                store(node, field, member)
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        else:
            value, kind = np.ascontiguousarray(np.atleast_2d(value).T), "double"
            if np.iscomplexobj(value):
                value = value.view([("real", float), ("imag", float)])
            node = group.create_dataset(name, data=value)
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


SAVERS = {
    "4": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "5": scipy.io.savemat,
    "7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "7.3": save_version_73,
    "npz": save_npz,
}
