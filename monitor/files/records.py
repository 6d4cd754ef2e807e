"""JSON to checked records, for instruction files and for the wire alike."""

import datetime as dt
import difflib
import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, lru_cache, partial
from itertools import accumulate, chain, repeat
from operator import attrgetter
from typing import Any, TypeVar

import msgspec
from msgspec import UNSET, Struct, inspect

from monitor import limits
from monitor.book.instructions import KINDS, Instruction
from monitor.errors import InputError
from monitor.files.cells.rounding import ROUNDED, any_rounded, is_rounded
from monitor.files.cells.timestamps import local_date
from monitor.files.formats.text import CONTROL, shown
from monitor.market.closes import LEAST_PRICE, LIMIT_PRICES
from monitor.market.names import plain_name
from monitor.market.symbols import canonical_symbol

T = TypeVar("T", bound=Struct)
Cleaner = Callable[[Any, dt.tzinfo | None], Any]

UNNAMED = "-"
_KINDS = {str(kind.__struct_config__.tag): kind for kind in KINDS}
_INSTRUCTIONS = msgspec.json.Decoder(list[Instruction])
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_POINT_ZERO = re.compile(rb"\.0(?=[,}])")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([Tt ]\d\d:\d\d.{0,24})?", re.ASCII)
_ISO_TIME = re.compile(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)?", re.ASCII)
_NOT_A_DATE = "is not a date such as 2024-03-01, or a timestamp"
_NAMES_FIELD = re.compile(r"[a-z_]+: ")
_PLAIN_WORDS = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "an object",
}


class _FieldError(Exception):
    """A wrong value. The path to it is built as the error rises, so that good values pay nothing for it."""

    def __init__(self, cause: str, path: str = "") -> None:
        self.cause, self.path = cause, path


def parse_json(data: bytes | str) -> object:
    """Parse JSON strictly, but let NaN and infinities through so that `to_record` can name their field."""
    try:
        raw = data.encode() if isinstance(data, str) else bytes(data)
        text = raw.decode("utf-8-sig")
        if _depth(raw) > limits.NESTING_DEPTH:
            raise InputError(f"JSON is nested more than {limits.NESTING_DEPTH} deep")
        value = json.loads(text, object_pairs_hook=_object)
        if _SURROGATE.search(text):
            json.dumps(value, ensure_ascii=False).encode()
    except InputError:
        raise
    except UnicodeEncodeError:
        raise InputError("not valid JSON: the text holds a lone surrogate") from None
    except UnicodeDecodeError as error:
        raise InputError(f"not valid JSON: byte {error.start + 1} is not UTF-8") from None
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        line = f"line {error.lineno}, " if error.lineno > 1 else ""
        raise InputError(f"not valid JSON: {cause} at {line}character {error.colno}") from None
    except ValueError:
        raise InputError("not valid JSON: a number has too many digits") from None
    return value


def to_record(value: object, kind: type[T], timezone: dt.tzinfo | None = None) -> T:
    """Check a parsed object and make it a `kind`. The text of an error starts with the field."""
    unnamed = isinstance(value, dict) and "id" in kind.__struct_fields__ and value.get("id") is None
    if unnamed and isinstance(value, dict):
        value = {**value, "id": UNNAMED}
    try:
        record = msgspec.convert(_cleaner_of(kind)(value, timezone), kind)
    except _FieldError as error:
        raise InputError(f"{error.path}: {error.cause}".removeprefix(".").removeprefix(": ")) from None
    except msgspec.ValidationError as error:
        raise InputError(describe_invalid(error)) from None
    return named_by_content(record) if unnamed else record


def to_instruction(value: object, timezone: dt.tzinfo | None = None) -> Instruction:
    if not isinstance(value, dict):
        raise InputError("an instruction must be a JSON object")
    tag = value.get("type")
    if not isinstance(tag, str) or tag not in _KINDS:
        found = "missing; give" if tag is None else f"{shown(tag)} is not"
        raise InputError(f"type: {found} one of {', '.join(_KINDS)}")
    instruction: Instruction = to_record(value, _KINDS[tag], timezone)
    return instruction


def canonical_instructions(data: bytes, timezone: dt.tzinfo | None = None) -> list[Instruction] | None:
    """What `to_instruction` would make of each item, if the list is written just as `feed` writes one.

    This is several times faster. Text that its own records encode back to has no repeated key and nothing
    that decoding dropped, which leaves names and dates to check. None says nothing of whether it is valid.
    """
    if not data.startswith(b'[{"type":"'):
        return None
    try:
        records = _INSTRUCTIONS.decode(data)
        is_canonical = _is_alike(msgspec.json.encode(records), data) and all(
            _are_clean([each for each in records if type(each) is kind], "", _type_of(kind), timezone)
            for kind in set(map(type, records))
        )
    except (ValueError, RecursionError, msgspec.MsgspecError, _FieldError):
        return None
    return records if is_canonical else None


def _is_alike(ours: bytes, theirs: bytes) -> bool:
    """The same, but that a whole amount may be written 5 or 5.0."""
    return ours == theirs or _POINT_ZERO.sub(b"", ours) == _POINT_ZERO.sub(b"", theirs)


def _are_clean(values: Iterable[Any], name: str, kind: inspect.Type, timezone: dt.tzinfo | None) -> bool:
    """Whether cleaning would change none of a field's decoded values. Each distinct one is tried once."""
    match kind:
        case inspect.UnionType(types=(first, *_)):
            return _are_clean(values, name, first, timezone)
        case inspect.StructType():
            records = list(filter(None, values))
            return all(
                _are_clean(map(attrgetter(field.name), records), field.name, field.type, timezone)
                for field in kind.fields
            )
        case inspect.ListType():
            return _are_clean(chain.from_iterable(filter(None, values)), name, kind.item_type, timezone)
        case inspect.DateType():
            return all(_date(str(each), timezone) == each for each in set(values) - {None, UNSET})
        case inspect.StrType():
            texts = list(set(values) - {None, UNSET})
            if (clean := _cleaner(name, kind)) is _symbol:
                return list(map(_symbol_in, texts)) == texts
            return _are_plain(texts) or list(map(clean, texts, repeat(timezone))) == texts
    return True  # Decoding has held numbers, times and choices to their types and bounds.


def _are_plain(texts: list[str]) -> bool:
    """A quick look at all of them at once, for what no name or text is changed or refused for."""
    together = "".join(texts)
    return together.isascii() and together.isprintable() and " " not in together and not any_rounded(texts)


def named_by_content(record: T) -> T:
    """Replace the id `UNNAMED` with a hash, which is the same however the record was spelt or sent."""
    return msgspec.structs.replace(record, id=content_id(msgspec.json.encode(record)))


def content_id(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def describe_invalid(error: msgspec.ValidationError) -> str:
    """Turn msgspec's "Expected `int` >= 1 - at `$.shares`" into "shares: expected a whole number >= 1"."""
    cause, _, path = str(error).partition(" - at `$")
    cause = re.sub(r"`(\w+) \| null`", r"`\1`", cause[:1].lower() + cause[1:])
    for name, words in _PLAIN_WORDS.items():
        cause = cause.replace(name, words)
    cause = re.sub(r"(?<=\d)\.0\b", "", cause).replace("`", "")
    path = path.rstrip("`").removeprefix(".")
    # A record's own checks name their field.
    return f"{path}{'.' if _NAMES_FIELD.match(cause) else ': '}{cause}" if path else cause


def _depth(raw: bytes) -> int:
    """How deep the brackets outside strings go, found without recursion."""
    outside = b"".join(raw.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    return max(accumulate(memoryview(outside.translate(_STEPS, _NOT_BRACKETS)).cast("b")), default=0)


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"{_key_name(key)}: the key is given twice")
    return fields


def _key_name(key: object) -> str:
    return key if isinstance(key, str) and key.isidentifier() and len(key) <= 60 else shown(key)


@cache
def _type_of(kind: type[Struct]) -> inspect.Type:
    return inspect.type_info(kind)


@cache
def _cleaner_of(kind: type[Struct]) -> Cleaner:
    return _cleaner("", _type_of(kind))


def _cleaner(name: str, kind: inspect.Type) -> Cleaner:
    """What to do to a field before msgspec checks its type and bounds."""
    match kind:
        case inspect.UnionType(types=(first, *_)):
            return _cleaner(name, first)
        case inspect.StructType():
            cleaners = {field.encode_name: _cleaner(field.name, field.type) for field in kind.fields}
            if kind.tag_field:
                cleaners[kind.tag_field] = _text
            required = [field.encode_name for field in kind.fields if field.required]
            # Null is as good as left out. These are the fields whose default cannot be shown.
            unset = {
                field.encode_name
                for field in kind.fields
                if field.default is field.default_factory and not field.required
            }
            return partial(_struct, cleaners, required, unset, kind.forbid_unknown_fields)
        case inspect.ListType():
            return partial(_list, _cleaner(name, kind.item_type))
        case inspect.DateType():
            return _date
        case inspect.TimeType():
            return _time
        case inspect.LiteralType():
            return partial(_choice, kind.values)
        case inspect.IntType():
            return _whole_number
        case inspect.FloatType():
            if name in LIMIT_PRICES:
                return _limit_price
            return _volume if name == "volume" else _number
    if name in ("symbol", "new_symbol"):
        return _symbol
    return {"loan": _name, "account": _account, "contract": _name}.get(name, _text)


def _struct(
    cleaners: dict[str, Cleaner],
    required: list[str],
    unset: set[str],
    closed: bool,
    value: Any,
    timezone: dt.tzinfo | None,
) -> Any:
    if not isinstance(value, dict):
        raise _FieldError("expected a JSON object")
    fields = {}
    for key, item in value.items():
        try:
            if key in cleaners:
                if item is not None or key not in unset:
                    fields[key] = cleaners[key](item, timezone)
                continue
            # Feeds may send more than is asked for, but a misspelt `prev_close` would hide an ex-date.
            meant = _meant(str(key)[:60], tuple(cleaners))
            if meant and meant not in value:
                raise _FieldError(f"unknown field; did you mean {meant}?")
            if closed:
                raise _FieldError(f"unknown field; the fields are {', '.join(cleaners)}")
        except _FieldError as error:
            raise _FieldError(error.cause, f".{_key_name(key)}{error.path}") from None
    for key in required:
        if key not in fields:
            raise _FieldError("missing", f".{key}")
    return fields


@lru_cache(maxsize=1024)
def _meant(key: str, names: tuple[str, ...]) -> str | None:
    # Released feeders may send fields such as `low_limit`, and must not be refused for them.
    known = [name for name in names if name not in LIMIT_PRICES]
    return next(iter(difflib.get_close_matches(key.lower(), known, 1, 0.8)), None)


def _limit_price(value: Any, timezone: dt.tzinfo | None) -> Any:
    """A flag is no price, and a day with no limit is written as 0, as -1 or as a huge price."""
    if isinstance(value, bool):
        return None
    if isinstance(value, int | float):
        return min(value, limits.PRICE) if value >= LEAST_PRICE else None
    return _number(value, timezone)


def _list(clean: Cleaner, value: Any, timezone: dt.tzinfo | None) -> Any:
    if not isinstance(value, list):
        return value
    items: list[object] = []
    try:
        for item in value:
            items.append(clean(item, timezone))
    except _FieldError as error:
        raise _FieldError(error.cause, f"[{len(items)}]{error.path}") from None
    return items


def _date(value: Any, timezone: dt.tzinfo | None) -> Any:
    if value is None or isinstance(value, dt.date):
        return value
    if not isinstance(value, str):
        raise _FieldError(f"{shown(value)} {_NOT_A_DATE}")
    return _date_in(value, timezone)


@lru_cache(maxsize=4096)
def _date_in(value: str, timezone: dt.tzinfo | None) -> dt.date:
    try:
        if not _ISO_DATE.fullmatch(value):
            raise ValueError
        moment = dt.datetime.fromisoformat(value.upper())
    except ValueError:
        raise _FieldError(f"{shown(value)} {_NOT_A_DATE}") from None
    try:
        return local_date(moment, timezone)
    except ValueError as error:
        raise _FieldError(f"{shown(value)} {error}") from None


def _time(value: Any, _: object) -> Any:
    if not (isinstance(value, dt.time) or (isinstance(value, str) and _ISO_TIME.fullmatch(value))):
        raise _FieldError(f"{shown(value)} is not a time such as 09:30:00")
    return value


def _choice(choices: tuple[object, ...], value: Any, _: object) -> Any:
    if value not in choices:
        raise _FieldError(f"{shown(value)} is not one of {', '.join(map(str, choices))}")
    return value


def _number(value: Any, _: object) -> Any:
    if isinstance(value, float):
        if not math.isfinite(value):
            raise _FieldError(f"{value} is not a finite number")
    elif isinstance(value, int) and abs(value) >= 2**63:
        raise _FieldError("the number is too large")
    return value


def _volume(value: Any, _: object) -> Any:
    # Some feeds write no volume as a denormal such as 5.9e-39.
    return 0.0 if isinstance(value, float) and 0 < value < LEAST_PRICE else _number(value, _)


def _whole_number(value: Any, _: object) -> Any:
    if isinstance(_number(value, _), float):
        if not value.is_integer():
            raise _FieldError(f"{value} is not a whole number")
        return _number(int(value), _)
    return value


def _text(value: Any, _: object) -> Any:
    if isinstance(value, str) and CONTROL.search(value):
        raise _FieldError(f"{shown(value)} holds a control character")
    return value


def _name(value: Any, _: object) -> Any:
    return plain_name(value) if isinstance(_text(value, _), str) else value


def _account(value: Any, _: object) -> Any:
    name = _name(value, _)
    if isinstance(name, str) and is_rounded(name):
        raise _FieldError(f"{shown(value)} {ROUNDED}")
    return name


def _symbol(value: Any, _: object) -> Any:
    is_short_text = isinstance(value, str) and len(value) <= 2 * limits.SYMBOL_LENGTH
    return _symbol_in(value) if is_short_text else _text(value, _)


@lru_cache(maxsize=1 << 15)
def _symbol_in(value: str) -> str:
    return canonical_symbol(_text(value, None))
