"""PUBLISH and PUBACK, as bytes. Through paho, a large day's events would take longer than the day itself.

They are laid out alike in MQTT 3.1.1 and 5, but for the properties that 5 puts before a payload.
"""

from collections.abc import Iterator

PUBLISH, PUBACK = 0x30, 0x40
KIND, REPEAT, QOS_2, QOS_1, RETAIN = 0xF0, 0x08, 0x04, 0x02, 0x01
# A PUBLISH but for its topic and payload: type, length, the topic's length, packet id and no properties.
FRAME_BYTES = 1 + 4 + 2 + 2 + 1


def publish(topic: bytes, payload: bytes, packet_id: int, retain: bool, is_version_5: bool) -> bytes:
    """At QoS 1."""
    return b"%c%b%b%b%b%b%b" % (
        PUBLISH | QOS_1 | retain,
        _length(4 + len(topic) + is_version_5 + len(payload)),
        len(topic).to_bytes(2),
        topic,
        packet_id.to_bytes(2),
        b"\0" if is_version_5 else b"",
        payload,
    )


def whole_packets(data: bytes, place: int) -> Iterator[tuple[int, bytes, int]]:
    """The first byte, the body and the end of each packet from `place`, up to one that is cut short."""
    while True:
        try:
            length, start = _read_length(data, place + 1)
        except IndexError:
            return
        if (end := start + length) > len(data):
            return
        yield data[place], data[start:end], end
        place = end


def read_publish(first_byte: int, body: bytes, is_version_5: bool) -> tuple[str, int, bytes]:
    """The topic, the packet id (0 at QoS 0) and the payload."""
    place = 2 + (body[0] << 8 | body[1])
    topic, packet_id = body[2:place].decode(), 0
    if first_byte & QOS_1:
        packet_id, place = body[place] << 8 | body[place + 1], place + 2
    if is_version_5:
        place = sum(_read_length(body, place))
    if place > len(body) or first_byte & QOS_2:
        raise ValueError("the broker sent a malformed message, or one at a QoS that was not asked for")
    return topic, packet_id, body[place:]


def read_puback(body: bytes) -> tuple[int, int]:
    """The packet id and the reason code, which is 0 if there is none."""
    return body[0] << 8 | body[1], body[2] if len(body) > 2 else 0


def _length(value: int) -> bytes:
    """A variable byte integer: seven bits to a byte, the lowest first."""
    if value < 1 << 7:
        return b"%c" % value
    if value < 1 << 14:
        return b"%c%c" % (value & 0x7F | 0x80, value >> 7)
    return b"%c%b" % (value & 0x7F | 0x80, _length(value >> 7))


def _read_length(data: bytes, place: int) -> tuple[int, int]:
    """Such an integer, and the place after it."""
    if (value := data[place]) < 0x80:
        return value, place + 1
    value = 0
    for shift in (0, 7, 14, 21):
        byte = data[place]
        value, place = value | (byte & 0x7F) << shift, place + 1
        if byte < 0x80:
            return value, place
    raise ValueError("the broker sent a malformed length")
