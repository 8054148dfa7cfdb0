"""A tune of TunerStudio (`.msq`): its constants by name, and a partial tune that sets some."""

import codecs
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mixid_drivers.datasets.dataset import read_whole
from mixid_drivers.datasets.entry import LineError, number_in, number_text, one_line
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

MOST_MB = 10
Setting = str | Sequence[float]
"""A choice without its quotes, or numbers."""

_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)["']""")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# XML forbids these, but a text that an ECU never set can hold any byte.
_CONTROLS = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f]|&#0*(?:[0-8]|1[124-9]|2\d|3[01]);")
_NO_TUNE = "is no tune; save one in TunerStudio with File > Save Tune As"


class Tune:
    """All methods raise InputError. A constant is read on demand, so a flaw spoils no other."""

    def __init__(self, name: str, raw: bytes) -> None:
        """`name` stands for it in messages."""
        self.name = name
        self._root = _parsed(name, raw)
        self._constants: dict[str, list[tuple[Element, Element]]] = {}
        for page in self._root.iterfind("{*}page"):
            for constant in page.iterfind("{*}constant"):
                self._constants.setdefault(constant.get("name", ""), []).append((page, constant))

    def __contains__(self, constant: str) -> bool:
        return constant in self._constants

    @property
    def constants(self) -> list[str]:
        """Their names."""
        return list(self._constants)

    def choice(self, constant: str) -> str:
        return _text(self._find(constant)[1]).strip('"')

    def numbers(self, constant: str) -> list[float]:
        """A table's come row after row."""
        element = self._find(constant)[1]
        try:
            numbers = [number_in(word, 0) for word in _text(element).split()]
        except LineError as error:
            raise self.error(constant, str(error)) from None
        sizes = [element.get(key, "1") for key in ("rows", "cols")]
        if not all(re.fullmatch("[1-9][0-9]{0,5}", size) for size in sizes):
            raise self.error(constant, "its rows and cols are no sizes")
        if len(numbers) != (count := int(sizes[0]) * int(sizes[1])):
            raise self.error(constant, f"it has {len(numbers)} number(s) in place of {count}")
        return numbers

    def number(self, constant: str) -> float:
        first, *others = self.numbers(constant)
        if others:
            raise self.error(constant, "it is an array, and not one number")
        return first

    def unit(self, constant: str) -> str:
        """Empty if none is stated."""
        return self._find(constant)[1].get("units", "")

    def error(self, constant: str, cause: str) -> InputError:
        return InputError(printable(f"{self.name}: {constant}: {cause}"))

    def partial(self, settings: Mapping[str, Setting], remarks: Sequence[str] = ()) -> str:
        """A tune for the same firmware that has only these constants. It is plain ASCII."""
        namespace = self._root.tag.rpartition("}")[0].removeprefix("{")
        root = Element("msq", {"xmlns": namespace} if namespace else {})
        comment = one_line(" ".join(remarks))
        ElementTree.SubElement(root, "bibliography", author="mixid", tuneComment=comment)
        for version in self._root.iterfind("{*}versionInfo"):
            ElementTree.SubElement(root, "versionInfo", version.attrib)
        pages: dict[Element, Element] = {}
        for name, setting in settings.items():
            page, old = self._find(name)
            if page not in pages:
                pages[page] = ElementTree.SubElement(root, "page", page.attrib)
            new = ElementTree.SubElement(pages[page], "constant", old.attrib)
            if isinstance(setting, str):
                new.text = f'"{setting}"'
            elif "rows" in old.attrib:
                new.text = "".join(f"\n      {number_text(it, name)}" for it in setting) + "\n    "
            else:
                new.text = number_text(setting[0], name)
        ElementTree.indent(root)
        body = ElementTree.tostring(root, "us-ascii").decode()
        return f'<?xml version="1.0" encoding="ISO-8859-1"?>\n{body}\n'

    def _find(self, constant: str) -> tuple[Element, Element]:
        """With its page."""
        if constant not in self:
            raise InputError(printable(f"{self.name} has no constant {constant}"))
        first, *others = self._constants[constant]
        if any(_text(other).split() != _text(first[1]).split() for _, other in others):
            raise self.error(constant, "it is there twice, with different values")
        return first


def read_tune(path: Path) -> Tune:
    """Raises InputError for a file that is unusable as a whole."""
    return Tune(str(path), read_whole(path, MOST_MB, "no tune is so large"))


def _text(element: Element) -> str:
    return (element.text or "").strip()


def _parsed(name: str, raw: bytes) -> Element:
    """With no DOCTYPE there is no entity to expand or to fetch."""
    declared = _DECLARATION.match(raw)
    marked = (encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    encoding = next(marked, declared[1].decode() if declared else "utf-8")
    try:
        text = _CONTROLS.sub("", raw.decode(encoding, "replace")).lstrip()
    except (LookupError, UnicodeError):
        raise InputError(printable(f"{name} has the unknown encoding {encoding}")) from None
    if not re.search(r"<msq[\s>]", text):
        raise InputError(printable(f"{name} {_NO_TUNE}"))
    if "<!DOCTYPE" in text:
        raise InputError(printable(f"{name} has a DOCTYPE, which no tune has; remove it"))
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, UnicodeError) as error:
        raise InputError(
            printable(f"{name} is damaged or cut off: {error}; save it again")
        ) from None
    if root.tag.rpartition("}")[2] != "msq":
        raise InputError(printable(f"{name} {_NO_TUNE}"))
    return root
