"""Reading and writing a slave's memory."""

import contextlib

from mixid_drivers.xcp.channel import Channel, Request, UnsureError
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.protocol import Command

_UPLOADS_PER_EXCHANGE = 16
_MAX_READINGS = 5
_DOWNLOAD_HEADER, _SHORT_DOWNLOAD_HEADER = 2, 8


def max_cell_size(channel: Channel) -> int:
    """The most bytes that one command can write."""
    return channel.max_cto - _DOWNLOAD_HEADER


async def read(channel: Channel, address: int, extension: int, size: int) -> bytes:
    """Read in exchanges of several commands, and after any trouble in exchanges of one."""
    _check_range(address, extension, size)
    data, step, count = b"", channel.max_cto - 1, _UPLOADS_PER_EXCHANGE
    while left := size - len(data):
        at = address + len(data)
        if channel.offers(Command.SHORT_UPLOAD) is None:
            request = _short_upload(channel, at, extension, min(step, left))
            answer = await channel.probe(request, dispensable=True)
            data += answer[1 : request.answer_size] if answer else b""
        elif count > 1 and left > step:
            part = b""
            with contextlib.suppress(UnsureError):
                part = await _upload(channel, at, extension, min(count * step, left), attempts=1)
            data, count = data + part, count if part else 1
        else:
            data += await _upload(channel, at, extension, min(step, left))
    return data


async def read_surely(channel: Channel, address: int, extension: int, size: int) -> bytes:
    """Read until two readings in a row agree."""
    previous = None
    for _ in range(_MAX_READINGS):
        data = await read(channel, address, extension, size)
        if data == previous:
            return data
        previous = data
    raise XcpError(f"{channel.name} gives another value at each reading of 0x{address:X}")


async def read_after(channel: Channel, request: Request, size: int) -> bytes:
    """Read from where `request` sets the memory transfer address, as GET_ID does."""
    uploads = _uploads(channel, size)
    return _joined(uploads, (await channel.ask(request, *uploads))[1:])


async def write(
    channel: Channel, address: int, extension: int, data: bytes, cell_size: int
) -> None:
    """Write whole cells. Each DOWNLOAD has its own SET_MTA, so a lost one shifts no other."""
    _check_range(address, extension, len(data))
    if cell_size < 1 or len(data) % cell_size:
        raise XcpError(f"{len(data)} bytes are not a whole number of cells of {cell_size}")
    if cell_size > (most := max_cell_size(channel)):
        raise XcpError(
            f"{channel.name} takes {most} bytes a command, so it would run on half of a value "
            f"of {cell_size} bytes; choose a smaller label"
        )
    step = most - most % cell_size
    for start in range(0, len(data), step):
        part = data[start : start + step]
        await _download(channel, address + start, extension, part, is_whole=part == data)


async def _download(
    channel: Channel, address: int, extension: int, data: bytes, is_whole: bool
) -> None:
    """A value that is whole takes one command or two, as long as all goes well."""
    if _SHORT_DOWNLOAD_HEADER + len(data) <= channel.max_cto:
        head = channel.request(Command.SHORT_DOWNLOAD, "BxBI", len(data), extension, address)
        short = Request(head.packet + data)
        if is_whole and channel.offers(Command.SHORT_DOWNLOAD) and await channel.told(short):
            return
        if await channel.probe(short, dispensable=True):
            return
    set_mta = _set_mta(channel, address, extension)
    download = Request(channel.request(Command.DOWNLOAD, "B", len(data)).packet + data)
    if not (is_whole and await channel.told(set_mta, download)):
        # A stray may stand in for the answer to a lost SET_MTA, and the data would go astray.
        await channel.ask(*[set_mta] * (1 + channel.strays), download)


async def _upload(
    channel: Channel, address: int, extension: int, size: int, **options: int
) -> bytes:
    if channel.offers(Command.SHORT_UPLOAD):
        step = channel.max_cto - 1
        uploads = [
            _short_upload(channel, address + at, extension, min(step, size - at))
            for at in range(0, size, step)
        ]
        return _joined(uploads, await channel.ask(*uploads, **options))
    uploads = _uploads(channel, size)
    answers = await channel.ask(_set_mta(channel, address, extension), *uploads, **options)
    return _joined(uploads, answers[1:])


def _uploads(channel: Channel, size: int) -> list[Request]:
    step = channel.max_cto - 1
    sizes = (min(step, size - at) for at in range(0, size, step))
    return [channel.request(Command.UPLOAD, "B", it, answer=1 + it) for it in sizes]


def _short_upload(channel: Channel, address: int, extension: int, size: int) -> Request:
    return channel.request(Command.SHORT_UPLOAD, "BxBI", size, extension, address, answer=1 + size)


def _set_mta(channel: Channel, address: int, extension: int) -> Request:
    return channel.request(Command.SET_MTA, "xxBI", extension, address)


def _joined(uploads: list[Request], answers: list[bytes]) -> bytes:
    return b"".join(a[1 : it.answer_size] for it, a in zip(uploads, answers, strict=True))


def _check_range(address: int, extension: int, size: int) -> None:
    if not (0 <= address <= address + size <= 1 << 32 and 0 <= extension <= 0xFF):
        raise XcpError(
            f"XCP cannot address {size} bytes at {extension}:{address:#x}; check the A2L"
        )
