"""Turns the bytes of users' files into text, and makes users' text safe to print."""

import codecs
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

_UTF_8 = ("utf-8", "utf-8-sig")
_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_CODE_PAGES = ("cp1252", "cp932", "gb18030")
# chardet weighs only the first kilobytes, so it is not shown the plain lines after the first.
_PLAIN_LINES = re.compile(rb"(?<=[\r\n])[\t\r\n -~]*[\r\n]")
# Python keeps a byte of a file name that is not UTF-8 as one of these lone surrogates.
_RAW_BYTE = re.compile("[\udc80-\udcff]")


def encoding_of(raw: bytes, code_page: str | None = None, *, at_start: bool = True) -> str | None:
    """The encoding of a file or a piece of it; None for plain ASCII, which tells nothing.

    `code_page` is the setting `encoding`. It holds for whatever is not Unicode, as one bench has
    files from many tools. Only a file's start can show UTF-16 or UTF-32.
    """
    if raw.isascii() and not (at_start and b"\0" in raw):
        return None
    import chardet  # here, since it takes 0.2 s with its models

    sample, unicode = _PLAIN_LINES.sub(b"", raw), _UTF_8 + _WIDE * at_start
    found = chardet.detect(
        sample, max_bytes=len(sample), include_encodings=unicode + _CODE_PAGES, compat_names=False
    )["encoding"]
    return found if found in unicode else code_page or found or _CODE_PAGES[0]


def decode_text(raw: bytes, code_page: str | None = None) -> str:
    """A file's text. A wrong code page gives an unknown name or unit, never a wrong number."""
    return raw.decode(encoding_of(raw, code_page) or "ascii", errors="replace")


def as_utf8(blocks: Iterable[bytes], code_page: str | None = None) -> Iterator[bytes]:
    """A file's blocks. The first that is not plain ASCII shows the encoding of the rest."""
    blocks = iter(blocks)
    for number, block in enumerate(blocks):
        if encoding := encoding_of(block, code_page, at_start=number == 0):
            rest = itertools.chain([block], blocks)
            yield from map(str.encode, codecs.iterdecode(rest, encoding, "replace"))
            return
        yield block


def encoding_advice(*texts: str) -> str:
    """A clause for a message on names or units that a wrong code page could have garbled."""
    advice = '; if letters are garbled, name the file\'s code page, as in encoding = "cp1251"'
    return "" if all(map(str.isascii, texts)) else advice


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
