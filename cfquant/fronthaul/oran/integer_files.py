"""The integers of the weights, in files that need no O-RAN parser."""

import os
from pathlib import Path

import numpy as np

from cfquant.fronthaul.oran.weights import Weights, integers_of
from cfquant.support.atomic import atomic, check_output

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".npz", ".mat")
_COLUMNS = "sample,bundle,ap,antenna,layer,width,exponent,i,q,format_version"


def write_integers(weights: Weights, path: str | os.PathLike[str]) -> None:
    """Write a .csv, .npz or .mat file, which appears whole or not at all.

    An .npz or .mat file holds the fields of `Weights` behind one sample axis. A .csv file has a row
    for each weight that is sent, with indices from 0.
    """
    check_output("path", path := Path(path), SUFFIXES)
    mantissa, exponent, width = integers_of(weights)
    with atomic(path) as draft, draft.open("wb") as file:
        if path.suffix.lower() == ".csv":
            file.write(f"{_COLUMNS}\n".encode())
            for s, sample in enumerate(mantissa):
                b, l, n, k = np.nonzero(np.broadcast_to(width[s, :, None], sample.shape[:-1]))
                columns = (s, b, l, n, k, width[s, l, k], exponent[s, b, l, k])
                rows = np.broadcast_arrays(*columns, *sample[b, l, n, k].T, FORMAT_VERSION)
                np.savetxt(file, np.column_stack(rows), "%d", ",")
            return
        # 32 bits, so that mantissa·2^exponent cannot overflow in a reader that keeps the type.
        arrays = {"mantissa": mantissa, "exponent": exponent, "width": width}
        arrays = {name: array.astype(np.int32) for name, array in arrays.items()}
        arrays["power"] = weights.power.numpy(force=True).reshape(width.shape[:2])
        for name in ("bundle", "subcarriers", "per_prb", "full_scale"):
            arrays[name] = np.array(getattr(weights, name))
        arrays["format_version"] = np.array(FORMAT_VERSION)
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays)
