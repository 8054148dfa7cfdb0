"""Detects the encoding of text files, and makes users' text safe to print."""

import codecs
import contextlib
import re
from collections.abc import Callable

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are common in these code pages and make no sense in Windows-1252: kana or ℃, or two
# ideographs in a row.
_DOUBLE_BYTE_SIGNS = {
    "cp932": re.compile(rb"[\x81-\x83][\x40-\xfc]|(?:[\x88-\x9f][\x40-\xfc]){2}"),  # Shift-JIS
    "gbk": re.compile(rb"\xa1\xe6|(?:[\xb0-\xd7][\xa1-\xfe]){2}"),
}
# Python keeps a byte of a file name that is not UTF-8 as one of these lone surrogates.
_RAW_BYTE = re.compile("[\udc80-\udcff]")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes reveal, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: ASCII letters alternate with NULs.
    even, odd = head[0:8:2], head[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def decode_text(raw: bytes, *, unmarked: bool = False) -> str:
    """Text in the encoding that it is marked with, else in UTF-8, else in a Windows code page.

    For files in which only names and units are not ASCII: a wrong code page then gives an
    unknown name or unit, never a wrong number. `unmarked` is for pieces from within a file.
    """
    if not unmarked and (encoding := marked_encoding(raw)):
        return raw.decode(encoding, errors="replace")
    with contextlib.suppress(UnicodeDecodeError):
        return raw.decode()
    for code_page, sign in _DOUBLE_BYTE_SIGNS.items():
        if sign.search(raw):
            with contextlib.suppress(UnicodeDecodeError):
                return raw.decode(code_page)
    return raw.decode("cp1252", errors="replace")


def valid_unicode(text: str) -> str:
    r"""Text that JSON can hold: a file name's bytes that are not UTF-8 are written as in \xfc."""
    text = _RAW_BYTE.sub(lambda byte: f"\\x{ord(byte[0]) & 0xFF:02x}", text)
    return text.encode(errors="backslashreplace").decode()


def printable(text: str) -> str:
    """Text with its control characters made visible: one line with no escape sequences."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in valid_unicode(text))


def encodable(text: str, encoding: str) -> str:
    """Text with TOML's escapes for the characters that an encoding lacks."""
    return escaped(text, lambda character: character.encode(encoding, "ignore"))


def escaped(text: str, is_kept: Callable[[str], object]) -> str:
    """Text with TOML's escapes for all characters but those that are kept."""

    def escape(code: int) -> str:
        return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

    return "".join(each if is_kept(each) else escape(ord(each)) for each in text)
