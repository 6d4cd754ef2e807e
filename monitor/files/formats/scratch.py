"""Room for what is too large to hold."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, TypeAlias

from monitor.errors import InputError

File: TypeAlias = IO[bytes]

BLOCK_BYTES = 1 << 20
_COPY_IN_MEMORY_BYTES = 8 << 20


class NoRoomError(InputError):
    """No fault of the table that is being read."""


def scratch_file(memory_bytes: int) -> File:
    """In memory up to that size, then on disk with no name, so that not even kill -9 leaves it behind."""
    return tempfile.SpooledTemporaryFile(memory_bytes)


def put(file: File, data: bytes | memoryview) -> None:
    try:
        file.write(data)
        file.flush()
    except OSError as error:
        # Closing tries the write again, and must not hide the cause.
        with suppress(OSError):
            file.close()
        raise NoRoomError(
            f"cannot write a temporary file: {error.strerror}; set TMPDIR to a folder with room"
        ) from None


@contextmanager
def copy_of(blocks: Iterator[bytes]) -> Iterator[File]:
    with scratch_file(_COPY_IN_MEMORY_BYTES) as copy:
        for block in blocks:
            put(copy, block)
        copy.seek(0)
        yield copy


def blocks_of(file: File) -> Iterator[bytes]:
    if file.seekable():
        file.seek(0)
    return iter(partial(file.read, BLOCK_BYTES), b"")


def first_bytes(file: File, count: int) -> bytes:
    file.seek(0)
    start = file.read(count)
    file.seek(0)
    return start
