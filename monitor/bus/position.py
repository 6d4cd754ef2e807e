"""A subscriber's place in one book's events, kept in a file."""

import time
from pathlib import Path

import msgspec

from monitor.bus.small_files import replace_file
from monitor.errors import InputError
from monitor.wire.messages import Seq, read_message

_SAVE_SECONDS = 0.2


class Place(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    book: str
    seq: Seq


class PositionFile:
    """In `file`, or in a file for each book inside `folder`, or with neither only in memory."""

    def __init__(self, file: Path | None = None, folder: Path | None = None) -> None:
        self._file, self._folder = file, folder
        self._place: Place | None = None
        self._saved: Place | None = None
        self._saved_at = 0.0
        if file is not None:
            self._saved = _read(file)

    def load(self, book: str) -> Place | None:
        """What was saved, which from a `file` may be of another book."""
        if self._file is None and self._folder is not None:
            self._file = self._folder / f"{book.encode().hex()[:200]}.json"
            self._saved = _read(self._file)
        return self._saved

    def move(self, book: str, seq: int) -> None:
        """Saved a few times a second at most; a crash repeats the events since, and never skips one."""
        self._place = Place(book, seq)
        if self._file is not None and time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        if self._file is not None and self._place is not None and self._place != self._saved:
            replace_file(self._file, msgspec.json.encode(self._place))
            self._saved = self._place
        self._saved_at = time.monotonic()


def _read(file: Path) -> Place | None:
    try:
        place = read_message(file.read_bytes(), Place)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    if place is None:
        raise InputError(
            f'{file}: not a position file, which holds {{"book": …, "seq": …}}; it was left alone'
        )
    return place
