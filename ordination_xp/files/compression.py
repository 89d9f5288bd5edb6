"""Reads a file's bytes, through any compression, within the limit on size."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ordination_xp.errors import InputError, InputTypeError, MissingFileError, a_few
from ordination_xp.files.grid import check_bytes

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_ARTIFACT_TABLES = ("feature-table.biom", "taxonomy.tsv", "distance-matrix.tsv", "metadata.tsv")
_MOST_WRAPPINGS, _BYTES_A_READ = 4, 1 << 24


def unpack(path: "str | os.PathLike[str]") -> tuple[bytes, str]:
    """Return the content of a file, or of the one table in it, and the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (this one leaves an unknown user be)
    try:
        check_bytes(file.stat().st_size, file.name)
        with file.open("rb") as stream:
            content = stream.read() if file.is_file() else _limited(stream, file.name)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"Cannot read '{path}': {error.strerror}.") from None
    try:
        for _ in range(_MOST_WRAPPINGS):
            if (inner := _opened(content, file.name)) is None:
                return content, file.name
            with inner:
                content = _limited(inner, file.name)
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"'{file.name}' is damaged, or has a password ({error}).") from None
    raise InputError(f"'{file.name}' is packed many times over. Unpack it first.")


def _limited(stream: IO[bytes], name: str) -> bytes:
    content = io.BytesIO()
    while part := stream.read(_BYTES_A_READ):
        check_bytes(content.tell() + len(part), name, is_whole=False)
        content.write(part)
    return content.getvalue()


def _opened(content: bytes, name: str) -> IO[bytes] | None:
    """Open what is packed in some bytes. Nothing is extracted, so no path in them matters."""
    for start, opener in _OPENERS.items():
        if content.startswith(start):
            return opener(io.BytesIO(content))
    if content[257:262] == b"ustar":
        raise InputError(f"'{name}' is a tar archive. Unpack it, and give the table in it.")
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return None
    paths = {PurePosixPath(one): one for one in archive.namelist() if not one.endswith("/")}
    files = [one for one in paths if "__MACOSX" not in one.parts and one.name != ".DS_Store"]
    if any(one.parts[1:] == ("metadata.yaml",) for one in files):  # a QIIME 2 artifact
        held = [one for one in files if one.parts[1:2] == ("data",)]
        if not (files := [one for one in held if "/".join(one.parts[2:]) in _ARTIFACT_TABLES]):
            raise InputError(
                f"'{name}' is a QIIME 2 artifact with {a_few(one.name for one in held)}, not a "
                "feature table, a taxonomy or a distance matrix."
            )
    if len(files) != 1:
        raise InputError(f"'{name}' holds {len(files)} files, not one: {a_few(files)}. Unpack it.")
    return archive.open(paths[files[0]])
