"""Reads a file's bytes, through any compression, within the limit on size."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ordination_xp.errors import InputError, InputTypeError, MissingFileError, a_few
from ordination_xp.files.grid import check_bytes

#: How to open gzip, xz and bzip2, by the bytes with which each starts.
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
#: An .xlsx or .ods workbook is a zip archive too, and has one of these files.
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


class Wanted(NamedTuple):
    """A reader's name, the files of a QIIME 2 artifact that it takes, and those in words."""

    reader: str
    files: tuple[str, ...]
    description: str


TABLE = Wanted(
    "read_table",
    ("feature-table.biom", "taxonomy.tsv", "distance-matrix.tsv", "metadata.tsv"),
    "a feature table, a taxonomy or a distance matrix",
)
TREE = Wanted("read_tree", ("tree.nwk",), "a tree")
#: An archive can be made to hold itself, so the unpacking must stop somewhere.
_MOST_WRAPPINGS = 4
_BYTES_PER_READ = 1 << 24


def unpack(path: "str | os.PathLike[str]", wanted: Wanted = TABLE) -> tuple[bytes, str]:
    """Return the content of a file, or of the one table or tree in it, and the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            f"{wanted.reader} takes the path of a file, not {type(path).__name__}."
        )
    # Path.expanduser would raise an error for a name such as "~notes.csv".
    file = Path(os.path.expanduser(path))  # noqa: PTH111
    try:
        check_bytes(file.stat().st_size, file.name)
        with file.open("rb") as stream:
            # A pipe has no size that could be checked beforehand.
            content = stream.read() if file.is_file() else _read_within_limit(stream, file.name)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"Cannot read '{path}': {error.strerror}.") from None
    try:
        for _ in range(_MOST_WRAPPINGS):
            inner = _open_packed(content, file.name, wanted)
            if inner is None:
                return content, file.name
            with inner:
                content = _read_within_limit(inner, file.name)
    except InputError:
        raise  # it is a ValueError too, but has its own message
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


def _read_within_limit(stream: IO[bytes], name: str) -> bytes:
    """Read a stream of unknown length, and refuse it as soon as it passes the limit on size."""
    content = io.BytesIO()
    while chunk := stream.read(_BYTES_PER_READ):
        check_bytes(content.tell() + len(chunk), name, is_whole=False)
        content.write(chunk)
    return content.getvalue()


def _open_packed(content: bytes, name: str, wanted: Wanted) -> IO[bytes] | None:
    """Open what is packed in some bytes, or return None if they are not packed.

    Nothing is extracted to disk, so the paths in an archive can do no harm.
    """
    for signature, opener in _OPENERS.items():
        if content.startswith(signature):
            return opener(io.BytesIO(content))
    if content[257:262] == b"ustar":  # tar has its signature inside its first header
        raise InputError(f"'{name}' is a tar archive. Unpack it, and give the table in it.")
    is_zip = content.startswith(b"PK\x03\x04")
    if not is_zip:
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return None
    return archive.open(_only_member(archive.namelist(), name, wanted))


def _only_member(members: list[str], name: str, wanted: Wanted) -> str:
    """Return the one member of a zip archive that is to be read."""
    member_at = {PurePosixPath(member): member for member in members if not member.endswith("/")}
    # macOS adds files of its own to an archive.
    files = [
        path for path in member_at if "__MACOSX" not in path.parts and path.name != ".DS_Store"
    ]
    # A QIIME 2 artifact is one folder, with metadata.yaml and a folder of data in it.
    if any(path.parts[1:] == ("metadata.yaml",) for path in files):
        data = [path for path in files if path.parts[1:2] == ("data",)]
        files = [path for path in data if "/".join(path.parts[2:]) in wanted.files]
        if not files:
            raise InputError(
                f"'{name}' is a QIIME 2 artifact with {a_few(path.name for path in data)}, not "
                f"{wanted.description}."
            )
    if len(files) != 1:
        raise InputError(f"'{name}' holds {len(files)} files, not one: {a_few(files)}. Unpack it.")
    return member_at[files[0]]
