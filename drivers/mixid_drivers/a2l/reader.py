"""Reads an A2L file."""

from pathlib import Path

from mixid_drivers.a2l.blocks import Block
from mixid_drivers.a2l.catalogue import ModuleCatalogue
from mixid_drivers.a2l.description import Description, Epk
from mixid_drivers.a2l.if_data import XCP_NAMES, read_xcp
from mixid_drivers.a2l.index import Module, index_modules
from mixid_drivers.a2l.protocols import protocols_of
from mixid_drivers.a2l.source import load_source
from mixid_drivers.a2l.storage import OLD_BYTE_ORDERS, Storage
from mixid_drivers.text import printable


def read_a2l(path: Path, code_page: str | None = None) -> Description:
    """Raises InputError for a file that is unusable as a whole. Objects are read on demand."""
    modules = index_modules(load_source(path, code_page))
    warnings: list[str] = []
    # Each module is an ECU of its own, so their labels must not mix.
    module = max(modules, key=_suitability)
    others = [other for other in modules if other is not module]
    if others:
        warnings.append(f"{path} has {len(modules)} modules, and only {module.name} is read")
    xcp, events = read_xcp(module, warnings)
    storage = Storage(_only(module, "MOD_COMMON"), xcp)
    if doubt := _doubt_on_byte_order(storage):
        warnings.append(f"{path} {doubt}")
    return Description(
        path=path,
        epk=_epk(_only(module, "MOD_PAR")),
        events=events,
        protocols=protocols_of(module.interfaces),
        xcp=xcp,
        byte_order=storage.byte_order,
        warnings=tuple(map(printable, dict.fromkeys(warnings))),
        catalogue=ModuleCatalogue(module, others, storage),
    )


def _suitability(module: Module) -> tuple[bool, bool]:
    has_objects = any(module.names(kind) for kind in ("MEASUREMENT", "CHARACTERISTIC", "INSTANCE"))
    return has_objects, any(name in module.names("IF_DATA") for name in XCP_NAMES)


def _only(module: Module, kind: str) -> Block:
    """A block that a module has once, or an empty one. Should there be more, they are joined."""
    blocks = list(module.blocks(kind))
    words = [word for block in blocks for word in block.words]
    return Block(module.source, blocks[0].position if blocks else 0, kind, words)


def _epk(parameters: Block) -> Epk | None:
    """None also for a blank or a placeholder such as "-", which any software would pass for."""
    text = parameters.text_of("EPK") or ""
    if not any(map(str.isalnum, text)):
        return None
    addresses = parameters.options("ADDR_EPK")  # an ECU may keep several copies
    return Epk(text, addresses[0].integer(0) if addresses else None)


def _doubt_on_byte_order(storage: Storage) -> str | None:
    keyword, order = storage.common.text_of("BYTE_ORDER"), storage.byte_order
    if keyword is None and storage.xcp.byte_order is None:
        return f"names no byte order, so {order}-endian is assumed"
    if keyword in OLD_BYTE_ORDERS:
        return f"has the outdated BYTE_ORDER {keyword}, which means {order}-endian in an A2L"
    if storage.xcp.byte_order not in (None, order):
        return f"has {order}-endian values, but a {storage.xcp.byte_order}-endian protocol layer"
    return None
