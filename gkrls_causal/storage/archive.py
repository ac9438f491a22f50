"""The container: an uncompressed zip of one JSON document and numbered arrays."""

import json
import math
import os
import shutil
import struct
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from gkrls_causal import version
from gkrls_causal.arrays import Array
from gkrls_causal.compute.memory import MAX_DENSE_BYTES
from gkrls_causal.exceptions import InputError, SizeError

FORMAT, FORMAT_VERSION = "gkrls-causal", 1
MOST_DOCUMENT_BYTES = 2**28

_DOCUMENT = "document.json"
_DAMAGE = (zipfile.BadZipFile, struct.error, EOFError, OSError, KeyError, ValueError, RuntimeError)


def write(path: Path, content: object, arrays: Sequence[Array]) -> None:
    document = {"format": FORMAT, "version": FORMAT_VERSION, "saved_by": version.__version__}
    text = json.dumps({**document, "content": content}, allow_nan=False, separators=(",", ":"))
    _require_room("The file", len(text), len(text) + sum(array.nbytes + 256 for array in arrays))
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save in.")
    if target.exists() and not target.is_file():
        raise InputError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
                for number, array in enumerate(arrays):
                    with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[object, list[Array]]:
    """The document's content, and the arrays that it refers to by number."""
    name = repr(str(path))
    with path.open("rb") as file:
        start = file.read(2)
        if start[:1] == b"\x80":
            raise InputError(
                f"{name} is a pickle, which could run any code, so it was not opened. If you trust it, "
                "unpickle it with the release that made it. The changelog says how to convert it."
            )
        if start != b"PK":
            raise InputError(f"{name} is not a file that save() wrote.")
        try:
            with zipfile.ZipFile(file) as archive:
                document = _document(archive, name, os.fstat(file.fileno()).st_size)
                return document["content"], [_array(archive, x) for x in range(len(archive.infolist()) - 1)]
        except InputError:
            raise
        except _DAMAGE as error:
            raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{str(path)!r} is damaged or incomplete, so nothing was loaded ({error!r}).")


def _require_room(name: str, document_bytes: int, all_bytes: int) -> None:
    if document_bytes > MOST_DOCUMENT_BYTES or all_bytes > MAX_DENSE_BYTES:
        raise SizeError(
            f"{name} holds {all_bytes / 2**20:,.0f} MB. The limit is {MAX_DENSE_BYTES // 2**30} GB, of which "
            f"{MOST_DOCUMENT_BYTES // 2**20} MB may be text."
        )


def _document(archive: zipfile.ZipFile, name: str, file_bytes: int) -> dict[str, Any]:
    if _DOCUMENT not in archive.namelist():
        raise InputError(f"{name} is a zip file, but not one that save() wrote.")
    declared = sum(member.file_size for member in archive.infolist())
    _require_room(name, archive.getinfo(_DOCUMENT).file_size, declared)
    # With nothing compressed, a small file cannot ask for much memory.
    if declared > file_bytes or any(member.compress_type for member in archive.infolist()):
        raise SizeError(
            f"{name} is compressed or damaged: its {file_bytes:,} bytes would unpack to {declared:,}. "
            "save() compresses nothing, so it was not opened."
        )
    document = json.loads(archive.read(_DOCUMENT))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is a zip file, but not one that save() wrote.")
    if document["version"] != FORMAT_VERSION:
        raise InputError(
            f"{name} is in format {document['version']}, from gkrls-causal {document.get('saved_by')}, and "
            f"this release reads format {FORMAT_VERSION}. Upgrade gkrls-causal to open a newer file."
        )
    return document


def _array(archive: zipfile.ZipFile, number: int) -> Array:
    info = archive.getinfo(f"{number}.npy")
    member: IO[bytes]
    with archive.open(info) as member:
        # The checksum is tested at the end of a member, and a damaged header must not be parsed.
        while member.read(2**20):
            pass
        member.seek(0)
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise ValueError(f"{info.filename} does not hold the numbers that its header declares")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
