"""The bytes of `originals.jsonl`. No I/O.

Format 2 is one line of JSON with a checksum, written several times, so that any one whole line
restores. Format 3 adds tables, so that a mixid that would skip them refuses it. Format 1, which is
only read, has the originals in its first line, and in each later one the values that a label may
hold.
"""

import contextlib
import json
import zlib
from typing import Any

from mixid.ecu.xcp.endpoint import CanIds, CanPort, Endpoint
from mixid.ecu.xcp.originals import LabelMemory, Originals, Pace, Software, TableMemory

FORMAT, WITH_TABLES = 2, 3
COPIES = 3
"""Damage to a line's end takes the next line with it."""
_MALFORMED = (ValueError, TypeError, LookupError, RecursionError)


def encode(originals: Originals) -> bytes:
    endpoint = originals.endpoint
    parts = {"can_port": endpoint.can_port, "can_ids": endpoint.can_ids}
    record: dict[str, object] = {
        "endpoint": endpoint._asdict() | {key: it._asdict() for key, it in parts.items() if it},
        "software": originals.software._asdict(),
        "pages": list(originals.pages.items()),
        "places": [vars(place) for place in originals.places],
    }
    if tables := [it._asdict() | {"place": vars(it.place)} for it in originals.tables]:
        record |= {"tables": tables, "pace": originals.pace._asdict()}
    line = {
        "format": WITH_TABLES if tables else FORMAT,
        "crc32": _checksum(record),
        "originals": record,
    }
    return f"{json.dumps(line, default=bytes.hex)}\n".encode() * COPIES


def decode(content: bytes) -> Originals | None:
    """None if it is damaged beyond use, or of a later format."""
    first, *later = lines = content.split(b"\n")
    for line in lines:
        with contextlib.suppress(*_MALFORMED):
            copy = json.loads(line)
            if copy["crc32"] == _checksum(record := copy["originals"]):
                if copy["format"] == FORMAT and "tables" not in record:
                    return _of_format_2(record)
                if copy["format"] == WITH_TABLES:
                    return _of_format_3(record)
    with contextlib.suppress(*_MALFORMED):
        if (head := json.loads(first))["format"] == 1:
            return _of_format_1(head, later)
    return None


def _checksum(record: object) -> int:
    return zlib.crc32(json.dumps(record, default=bytes.hex).encode())


def _of_format_2(record: dict[str, Any]) -> Originals:
    way = record["endpoint"]
    port, ids = way["can_port"], way["can_ids"]
    way["can_port"] = port and CanPort(**port)
    way["can_ids"] = ids and CanIds(**ids | {"daq_ids": tuple(ids["daq_ids"])})
    places = list(map(_place, record["places"]))
    return Originals(Endpoint(**way), Software(**record["software"]), dict(record["pages"]), places)


def _of_format_3(record: dict[str, Any]) -> Originals:
    tables = tuple(
        TableMemory(
            _place(it["place"]), bytes.fromhex(it["new"]), it["shut"] and bytes.fromhex(it["shut"])
        )
        for it in record["tables"]
    )
    return _of_format_2(record)._replace(tables=tables, pace=Pace(**record["pace"]))


def _place(place: dict[str, Any]) -> LabelMemory:
    place["mask"] = bytes.fromhex(place["mask"])
    place["original"] = bytes.fromhex(place["original"])
    place["spans"] = tuple(tuple(map(bytes.fromhex, span)) for span in place["spans"])
    return LabelMemory(**place)


def _of_format_1(head: dict[str, Any], later: list[bytes]) -> Originals:
    written: dict[int, set[bytes]] = {}
    for line in later:
        with contextlib.suppress(*_MALFORMED):  # its value then passes for somebody else's
            index, *values = json.loads(line)
            written.setdefault(index, set()).update(map(bytes.fromhex, values))
    places = []
    for index, (label, address, extension, *cells, is_counter) in enumerate(head["places"]):
        mask, original = map(bytes.fromhex, cells)
        spans = tuple((it, it) for it in written.get(index, ()) if len(it) == len(original))
        places.append(
            LabelMemory(label, address, extension, mask, original, spans, is_counter=is_counter)
        )
    endpoint = Endpoint(can_ids=head["can_ids"] and CanIds(*head["can_ids"]))
    pages = {} if head["page"] is None else {0: head["page"]}
    return Originals(endpoint, Software(*head["software"]), pages, places)
