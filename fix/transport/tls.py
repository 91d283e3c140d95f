"""TLS from a venue's settings. Files are read anew for each use, so a renewed one needs no restart."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from fix.definitions import ConnectTls, ListenTls


def for_listening(tls: ListenTls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _load_identity(context, tls.certificate, tls.key)
    if tls.client_ca:
        context.verify_mode = ssl.CERT_REQUIRED
        with _naming(tls.client_ca):
            context.load_verify_locations(tls.client_ca)
    return context


def for_dialling(tls: ConnectTls) -> ssl.SSLContext:
    with _naming(tls.ca):
        context = ssl.create_default_context(cafile=tls.ca)
    if tls.certificate:
        _load_identity(context, tls.certificate, tls.key)
    return context


def _load_identity(context: ssl.SSLContext, certificate: str, key: str | None) -> None:
    with _naming(certificate, key):
        # With no password at all, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, password="")


@contextmanager
def _naming(*files: str | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        names = " or ".join(filter(None, files))
        raise OSError(f"{names} cannot be used for TLS: {error.strerror or error}") from None
