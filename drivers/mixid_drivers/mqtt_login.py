"""Logging in to an MQTT broker: password, certificates, and what to do if it fails."""

import os
import re
import ssl
from pathlib import Path
from typing import Protocol

from mixid_drivers.errors import InputError
from mixid_drivers.mqtt_wire import HUNG_UP, SILENT

PASSWORD_VARIABLE = "MIXID_MQTT_PASSWORD"

_LOGIN_REFUSED = ("Not authorized", "Bad user name or password")
# What OpenSSL objects to only under VERIFY_X509_STRICT, which Python sets from 3.13 on.
_TOO_LAX_FOR_STRICT = re.compile(
    "key usage extension|Key Identifier|Basic Constraints|keyCertSign|marked critical"
    "|require at least X509v3|Empty Subject Alternative Name|invalid CA certificate",
    re.IGNORECASE,
)


class BrokerConfig(Protocol):
    """Which broker, and how to log in."""

    @property
    def host(self) -> str: ...
    @property
    def port(self) -> int: ...
    @property
    def username(self) -> str | None: ...
    @property
    def tls(self) -> bool: ...
    @property
    def ca_file(self) -> Path | None: ...
    @property
    def cert_file(self) -> Path | None: ...
    @property
    def key_file(self) -> Path | None: ...
    @property
    def strict_certificates(self) -> bool: ...


def has_login(config: BrokerConfig) -> bool:
    """Whether the client proves who it is. A user name alone proves nothing."""
    return bool(config.cert_file or (config.username and os.environ.get(PASSWORD_VARIABLE)))


def tls_context(config: BrokerConfig) -> ssl.SSLContext | None:
    """The certificates, loaded afresh so that renewed ones take effect. Raises InputError."""
    if not (config.tls or config.ca_file or config.cert_file):
        return None
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.ca_file {config.ca_file}: {_pem_problem(error)}") from None
    if not config.strict_certificates:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if config.cert_file:
        try:
            # An empty passphrase keeps OpenSSL from asking for one on the terminal.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
        except OSError as error:
            raise InputError(
                f"mqtt.cert_file {config.cert_file} with key {config.key_file or 'in that file'}:"
                f" {_pem_problem(error)}; the key must match and have no passphrase"
            ) from None
    return context


def _pem_problem(error: OSError) -> str:
    return "not usable as PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)


def describe_failure(config: BrokerConfig, cause: str) -> str:
    """Why connecting has failed, and the cure."""
    cure = "check [mqtt], and that the broker runs"
    if any(words in cause for words in _LOGIN_REFUSED):
        cause, cure = "it refused the login", f"check mqtt.username and {PASSWORD_VARIABLE}"
    elif "CERTIFICATE_VERIFY_FAILED" in cause and _TOO_LAX_FOR_STRICT.search(cause):
        cure = (
            "Python 3.13 and later demand the extensions of RFC 5280. Make the CA again with"
            " `-addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign`,"
            " and the broker's certificate with `authorityKeyIdentifier=keyid`;"
            " or set mqtt.strict_certificates = false"
        )
    elif "CERTIFICATE_VERIFY_FAILED" in cause:
        cure = f"check mqtt.ca_file, and that the broker's certificate names {config.host}"
    elif cause in (HUNG_UP, SILENT):
        cure = "check mqtt.port, and whether the broker wants TLS or a client certificate"
    return f"cannot connect to the MQTT broker at {config.host}:{config.port}: {cause}; {cure}"
