"""Write and read the netCDF file of a result.

The file is replaced atomically, and ends with a SHA-256 checksum. HDF5 can crash on a damaged file
or read wrong numbers from it, so the checksum is verified first.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from ggpfr_pm.data.columns import plain
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.storage.arguments import write_arguments
from ggpfr_pm.storage.fingerprint import Groups, fingerprints, saved_values
from ggpfr_pm.storage.joint import write_joint
from ggpfr_pm.storage.labels import Json
from ggpfr_pm.storage.resolved import as_group, resolved_record
from ggpfr_pm.storage.table import write_table
from ggpfr_pm.support.errors import FileFormatError

FORMAT_VERSION = 4
_HDF5 = b"\x89HDF\r\n\x1a\n"
_CHECKSUM_TAG = b"ggpfr_pm sha256:"
_TRAILER_SIZE = len(_CHECKSUM_TAG) + 32
_UNWRITABLE = re.compile(r"[\0\ud800-\udfff]")


def _digest(file: BinaryIO, size: int) -> bytes:
    file.seek(0)
    digest = hashlib.sha256()
    while size > 0 and (piece := file.read(min(size, 2**22))):
        digest.update(piece)
        size -= len(piece)
    return digest.digest()


def seal(path: Path) -> None:
    """Append the checksum. HDF5 readers ignore what follows the end that the header records."""
    with path.open("r+b") as file:
        digest = _digest(file, path.stat().st_size)
        file.write(_CHECKSUM_TAG + digest)
        file.flush()
        os.fsync(file.fileno())


def _check_text(problem: Problem) -> None:
    """Refuse names and labels with characters that netCDF text cannot hold."""
    texts = [
        *(part.observed for part in problem.parts),
        *problem.names.curves,
        *problem.names.elements,
    ]
    for text in [*texts, *problem.names.coords(problem.obs).get("cluster", ())]:
        if found := _UNWRITABLE.search(text):
            raise ValueError(
                f"{text!r} cannot be saved, because netCDF has no character {found[0]!r}. "
                "Remove that from the label or the column's name, and fit again."
            )


def write(path: str | os.PathLike[str], problem: Problem, result: Json, groups: Groups) -> None:
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file's name, such as fit.nc.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Create it first.")
    columns, table = write_table(problem.source.frame)
    facts: Json = {"table": columns, "result": result}
    if isinstance(problem, JointProblem):
        facts["joint"], numbers = write_joint(problem)
    else:
        facts["model"], (facts["resolved"], flat) = (
            write_arguments(problem.spec, problem.basis),
            resolved_record(problem),
        )
        numbers = as_group(flat)
    facts["parameters"] = {p.name: p.shape for p in problem.parameters}
    if prints := fingerprints(problem, saved_values(problem, groups)):
        facts["fingerprint"] = prints
    _check_text(problem)
    text = json.dumps(facts, default=plain)
    root = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "ggpfr_pm": text})
    tree = xr.DataTree.from_dict({"/": root, **groups, "table": table, "resolved": numbers})
    # HDF5 crashes Python if one of its own writes fails, as on a full disk, so it writes to memory.
    content = tree.to_netcdf(engine="h5netcdf")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        seal(partial)
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        error.filename = str(target)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _check_version(path: Path, attrs: Json) -> None:
    if "ggpfr_pm" not in attrs or "format_version" not in attrs:
        raise FileFormatError(
            f"{path} was not written by ggpfr_pm's save(). If it is an ArviZ file, open it with "
            "az.from_netcdf."
        )
    if attrs["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise FileFormatError(
            f"{path} has format version {attrs['format_version']}, from a newer release; this "
            f"one reads up to {FORMAT_VERSION}. Upgrade ggpfr-pm."
        )


def _check_foreign_file(path: Path, handle: BinaryIO) -> None:
    """Raise a specific error if a file with no checksum is another program's or release's."""
    import h5py

    try:
        with h5py.File(handle, "r") as file:
            attrs = dict.fromkeys(file.attrs) | {"format_version": file.attrs.get("format_version")}
    except (OSError, RuntimeError, KeyError):
        return
    _check_version(path, attrs)


def _verify_checksum(path: Path, file: BinaryIO) -> None:
    start, size = file.read(len(_HDF5)), os.fstat(file.fileno()).st_size - _TRAILER_SIZE
    file.seek(max(size, 0))
    end = file.read()
    if end == _CHECKSUM_TAG + _digest(file, size):
        return
    if not end.startswith(_CHECKSUM_TAG):
        if not _HDF5.startswith(start):
            raise FileFormatError(f"{path} is not a netCDF file written by ggpfr_pm's save().")
        _check_foreign_file(path, file)
    raise FileFormatError(
        f"{path} is truncated or damaged, or another program has changed it: its checksum "
        "does not match. Restore a copy, or fit and save again."
    )


def read(given: str | os.PathLike[str]) -> tuple[Json, dict[str, xr.Dataset]]:
    """The file's JSON description, and its groups of arrays."""
    path = Path(given).expanduser()
    # Given the path, xarray may answer from its handle on a file that has since been replaced.
    with path.open("rb") as file:
        _verify_checksum(path, file)
        file.seek(0)
        with xr.open_datatree(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            _check_version(path, tree.attrs)
            nodes = tree.children.items()
            groups = {name: node.to_dataset().load().drop_encoding() for name, node in nodes}
            return json.loads(tree.attrs["ggpfr_pm"]), groups
