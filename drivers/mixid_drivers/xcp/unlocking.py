"""Seed and key."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from mixid_drivers.xcp.channel import ATTEMPTS, Channel, Request, UnsureError
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.protocol import Command, ErrorCode, Resource

KeyOf = Callable[[int, bytes], Awaitable[bytes]]
"""Computes the key from a resource's bit and the seed."""

KEY_TIMEOUT_S = 10.0

_FIRST_PART, _NEXT_PART = 0, 1


async def unlock(channel: Channel, resource: Resource, key_of: KeyOf | None) -> None:
    """Unlock a resource if it is locked. A refused key is not tried again, as ECUs count those.

    SYNCH might end the sequence, so its commands go bare, and GET_STATUS gives the outcome.
    """
    what = f"{channel.name} protects {'DAQ' if resource == Resource.DAQ else 'calibration'}"
    for attempt in range(ATTEMPTS + 1):
        [status] = await channel.ask(channel.request(Command.GET_STATUS, answer=3))
        if not status[2] & resource:
            return
        if key_of is None:
            raise XcpError(f"{what} with seed and key; set a hook that computes the key")
        if attempt == ATTEMPTS:
            break
        try:
            with contextlib.suppress(UnsureError):
                if seed := await _seed(channel, resource):
                    await _send_key(channel, await _key(key_of, resource, seed))
        except RefusedError as error:
            if error.code == ErrorCode.ACCESS_LOCKED:
                message = f"{what} and rejects the key; check the seed and key hook"
                raise RefusedError(message, error.code) from None
            if error.code not in (ErrorCode.CMD_BUSY, ErrorCode.SEQUENCE):
                raise
            await asyncio.sleep(channel.timeout_s)
    raise XcpError(f"{what} and stays locked; check the seed and key hook")


async def _seed(channel: Channel, resource: Resource) -> bytes:
    room = channel.max_cto - 2
    request = channel.request(Command.GET_SEED, "BB", _FIRST_PART, resource, answer=2)
    answer = await channel.ask_bare(request, channel.timeout_s)
    size, seed = answer[1], answer[2 : 2 + min(room, answer[1])]
    request = channel.request(Command.GET_SEED, "BB", _NEXT_PART, resource, answer=3)
    while len(seed) < size:
        # Each part states the length that remains, which tells it from a repeat of the last.
        answer = await channel.ask_bare(
            request,
            channel.timeout_s,
            lambda it: it[1] == size - len(seed),  # noqa: B023
        )
        seed += answer[2 : 2 + min(room, answer[1])]
    return seed


async def _key(key_of: KeyOf, resource: Resource, seed: bytes) -> bytes:
    try:
        async with asyncio.timeout(KEY_TIMEOUT_S):
            key = await key_of(int(resource), seed)
    except TimeoutError:
        raise XcpError(f"the seed and key hook gave no key within {KEY_TIMEOUT_S:g} s") from None
    except XcpError:
        raise
    except Exception as error:
        raise XcpError(f"the seed and key hook failed: {error!r}") from error
    if not isinstance(key, bytes | bytearray) or not 0 < len(key) <= 0xFF:
        raise XcpError("the seed and key hook must give a key of 1 to 255 bytes")
    return key


async def _send_key(channel: Channel, key: bytes) -> None:
    room = channel.max_cto - 2
    for at in range(0, len(key), room):
        packet = bytes([Command.UNLOCK, len(key) - at]) + key[at : at + room]
        await channel.ask_bare(Request(packet), channel.timeout_s)
