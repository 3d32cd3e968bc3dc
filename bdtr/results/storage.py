"""The saved fit: one netCDF file, with no pickle.

The root holds `format_version` and two byte strings: `state`, the fit as JSON, and `arrays`, the
arrays that the JSON points into. The groups beside them repeat `Fit.idata` for other readers.
"""

import json
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any, get_origin

import cattrs
import h5py
import numpy as np
from cattrs.strategies import configure_tagged_union, configure_union_passthrough

from bdtr.numerics.arrays import Floats
from bdtr.numerics.kernels.anova import AnovaBasis
from bdtr.numerics.kernels.features import Feature
from bdtr.numerics.kernels.plain import PlainBasis
from bdtr.results.inference_data import inference_data
from bdtr.results.state import State
from bdtr.runtime.errors import InputError
from bdtr.runtime.output import atomic_path
from bdtr.study import Study

FORMAT = "bdtr-fit"
FORMAT_VERSION = 1
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def _converter(arrays: bytearray) -> cattrs.Converter:
    """Converts a `State` to and from JSON-able data, keeping its arrays in `arrays`."""

    def put(array: Floats) -> dict[str, Any]:
        dtype, start = _DTYPES[array.dtype.kind], len(arrays)
        arrays.extend(array.astype(dtype, copy=False).tobytes())
        return {"kind": array.dtype.kind, "shape": array.shape, "start": start}

    def take(entry: dict[str, Any], _: Any) -> Floats:
        count = int(np.prod(entry["shape"]))
        flat = np.frombuffer(arrays, _DTYPES[entry["kind"]], count, entry["start"])
        return flat.reshape(entry["shape"]).copy()

    def is_array(kind: Any) -> bool:
        return kind == Floats or np.ndarray in (kind, get_origin(kind))

    converter = cattrs.Converter(detailed_validation=False)
    configure_union_passthrough(str | int | float | bool | None, converter)
    converter.register_unstructure_hook_func(is_array, put)
    converter.register_structure_hook_func(is_array, take)
    converter.register_unstructure_hook(Study, lambda study: study.to_dict())
    converter.register_structure_hook(Study, lambda entry, _: Study.from_dict(entry))
    configure_tagged_union(Feature, converter)
    configure_tagged_union(AnovaBasis | PlainBasis, converter)
    return converter


def _checksum(text: bytes, arrays: bytearray) -> str:
    digest = sha256(text)
    digest.update(arrays)
    return digest.hexdigest()


def write_state(state: State, path: str | PathLike[str]) -> None:
    import xarray as xr

    arrays = bytearray()
    text = json.dumps(_converter(arrays).unstructure(state)).encode()
    tree = inference_data(state)
    tree.dataset = xr.Dataset(
        {
            "state": ("state_byte", np.frombuffer(text, np.uint8)),
            "arrays": ("arrays_byte", np.frombuffer(arrays, np.uint8)),
        },
        attrs={
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "checksum": _checksum(text, arrays),
            "study": json.dumps(state.study.to_dict()),
            "method": state.settings.method,
            "seed": str(state.settings.seed),
            "versions": json.dumps(state.versions),
        },
    )
    # Built in memory: HDF5 does not survive a full disk, and a plain write does.
    content = tree.to_netcdf(engine="h5netcdf")
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read_state(path: str | PathLike[str]) -> State:
    if not Path(path).is_file():
        raise InputError(f"There is no fit file at {path}.")
    try:
        # Through a file object, because HDF5 refuses a path that xarray already has open.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            _check_format(path, file.attrs)
            text, arrays = file["state"][:].tobytes(), bytearray(file["arrays"][:])
            if _text(file.attrs["checksum"]) != _checksum(text, arrays):
                raise ValueError("its checksum does not match")
        return _converter(arrays).structure(json.loads(text), State)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be opened: it is truncated, damaged or not a bdtr fit ({error}). "
            "Copy it again, or fit again."
        ) from error


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _check_format(path: str | PathLike[str], attributes: Any) -> None:
    if _text(attributes.get("format")) != FORMAT:
        raise InputError(f"{path} is a netCDF or HDF5 file, but not a bdtr fit.")
    found = int(np.ravel(attributes["format_version"])[0])
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, and this bdtr reads up to {FORMAT_VERSION}. "
            "Upgrade to a newer bdtr."
        )
