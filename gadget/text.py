"""Text that other people wrote: decoding it, and showing it safely."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Begins like the UTF-16 mark, so it is tried first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Raises `UnicodeDecodeError`."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Unmarked UTF-16 shows in the zero half of its first characters.
    if raw[1:4:2] == b"\0\0" and raw[0]:
        return raw.decode("utf-16-le")
    if raw[0:4:2] == b"\0\0" and raw[1]:
        return raw.decode("utf-16-be")
    return raw.decode("utf-8-sig")


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would take as a command."""
    return "".join(character if character.isprintable() else " " for character in text)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def quoted(value: object) -> str:
    """A short, quoted form of a value from a user or a client, for a message."""
    if isinstance(value, dict | list | tuple | set):
        return "a group of values"
    text = printable(str(value)[:61])
    return f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'"
