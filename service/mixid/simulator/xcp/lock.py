"""Seed and key."""

import hashlib

from mixid.simulator.xcp.protocol import CALIBRATION, DAQ, Dialect, Error, require

SEED_BYTES = 8
"""More than a CAN frame has room for, so that seed and key go in two parts there."""


def key_for(seed: bytes) -> bytes:
    """The key that opens a resource."""
    return bytes(byte ^ 0x5A for byte in seed)


class Lock:
    """Which resources are protected, and the exchange that opens one."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._room = dialect.max_cto - 2
        self._seed = b""
        self.close()

    def close(self) -> None:
        """Protect all that the settings lock."""
        self.protected = CALIBRATION | DAQ if self._dialect.settings.locked else 0
        self._resource = 0
        self._unsent = self._key = b""

    def get_seed(self, parameters: bytes) -> bytes:
        """GET_SEED: the length that is left, and as much of the seed as fits."""
        continued, resource = self._dialect.unpack("BB", parameters)
        if continued:
            require(self._unsent, Error.SEQUENCE)
        else:
            require(resource in (CALIBRATION, DAQ), Error.OUT_OF_RANGE)
            self._seed = hashlib.sha256(self._seed).digest()[:SEED_BYTES]
            self._resource, self._key = resource & self.protected, b""
            self._unsent = self._seed if self._resource else b""
        left, self._unsent = self._unsent, self._unsent[self._room :]
        return bytes([len(left)]) + left[: self._room]

    def unlock(self, parameters: bytes) -> bytes:
        """UNLOCK: takes a part of the key, and gives the resources that stay protected."""
        (left,) = self._dialect.unpack("B", parameters)
        require(self._resource and not self._unsent, Error.SEQUENCE)
        require(len(parameters) > min(left, self._room), Error.CMD_SYNTAX)
        self._key += parameters[1 : 1 + min(left, self._room)]
        if left <= self._room:
            require(self._key == key_for(self._seed), Error.ACCESS_LOCKED)
            self.protected &= ~self._resource
            self._resource = 0
        return bytes([self.protected])
