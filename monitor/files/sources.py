"""From a path to tables: a file, an archive or a folder, each file known by its first bytes."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import TypeVar

from monitor.errors import InputError
from monitor.files.delimited import read_delimited
from monitor.files.frames import read_parquet
from monitor.files.layout import Layout
from monitor.files.packing import decompressed
from monitor.files.table import StrayError, Table
from monitor.files.text import read_bytes
from monitor.files.workbook import read_workbook

T = TypeVar("T")
Progress = Callable[[int, int], None]

_TABLE = r"\.(csv|tsv|tab|txt|psv|prn|dat|xlsx|xlsm|xls|ods|parquet|pq)"
_SUFFIX = re.compile(rf"(({_TABLE})+(\.(gz|bz2|xz|zip))?|\.(gz|bz2|xz|zip))\Z", re.IGNORECASE)
_NOT_DATA = re.compile(r"[._]|~\$|(readme|licen[cs]e)\b|.*\.(tar|jsonl?|log|html|sql)\.\w+\Z", re.IGNORECASE)


def read_tables(
    path: Path, layout: Layout, interpret: Callable[[Table], T], progress: Progress | None = None
) -> list[T]:
    """What `interpret` makes of each table under `path`. Stray files and sheets are passed over."""
    files = _files(Path(path))
    results: list[T] = []
    strays: list[StrayError] = []
    for done, file in enumerate(files, 1):
        for table in _tables(read_bytes(file), str(file), file, layout, strays):
            with _noting(strays):
                results.append(interpret(table))
        if progress:
            progress(done, len(files))
    if not results:
        raise strays[0] if strays else InputError(f"{path}: holds no CSV, TSV, xlsx or Parquet file")
    return results


@contextmanager
def _noting(strays: list[StrayError]) -> Iterator[None]:
    try:
        yield
    except StrayError as error:
        strays.append(error.with_traceback(None))


def _files(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises on a name that is too long
        return [path]

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    files = (Path(folder, name) for folder, _, names in os.walk(path, onerror=refuse) for name in names)
    return sorted(file for file in files if _may_be_data(file.relative_to(path)))


def _may_be_data(name: PurePath) -> bool:
    return bool(_SUFFIX.search(name.name)) and not any(map(_NOT_DATA.match, name.parts))


def _label(name: PurePath) -> str:
    """The file's name without its suffixes, or the value in a partition's folder such as `symbol=600000`."""
    _, equals, value = name.parent.name.partition("=")
    return value if equals else _SUFFIX.sub("", name.name)


def _tables(data: bytes, where: str, name: PurePath, layout: Layout, strays: list[StrayError]) -> list[Table]:
    data = decompressed(data, where)
    with _noting(strays):
        if data.startswith(b"PAR1"):
            return [read_parquet(data, where, _label(name))]
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{where}: an old .xls or password-protected workbook; save it as .xlsx or CSV")
        if not data.startswith(b"PK\x03\x04"):
            return [read_delimited(data, where, _label(name), layout)]
        members = _members(data, where)
        if members is None:
            return read_workbook(data, where, _label(name), layout)
        return [
            table
            for member, content in members.items()
            for table in _tables(content, f"{where}/{member}", PurePath(member), layout, strays)
        ]
    return []


def _members(data: bytes, where: str) -> dict[str, bytes] | None:
    """The data files in a zip archive, or None if the archive is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            wanted = [name for name in names if _may_be_data(PurePath(name)) and not name.endswith(".zip")]
            members = {name: archive.read(name) for name in sorted(wanted)}
    except Exception as error:  # Each way of compressing has errors of its own.
        raise InputError(f"{where}: the workbook or archive is damaged or cut short: {error}") from None
    if "content.xml" in names:
        raise InputError(f"{where}: an OpenDocument file; save it as .xlsx or CSV")
    return None if "[Content_Types].xml" in names else members
