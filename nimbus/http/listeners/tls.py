"""TLS for the public port: loading the certificate, and a transport that encrypts."""

import socket
import ssl
from contextlib import suppress
from pathlib import Path

import trio
from hypercorn import Config

from nimbus.domain.errors import SetupError
from nimbus.http.listeners.transport import RECEIVE_BYTES, Transport
from nimbus.http.wire import asgi
from nimbus.scheduling.pacing import Pacer, Stranger

_ENCRYPTED_AT_ONCE = 16 * 1024  # OpenSSL's buffer never shrinks, so it is kept this small


def tls_context(certfile: Path | None, keyfile: Path | None) -> ssl.SSLContext | None:
    if certfile is None and keyfile is None:
        return None
    if certfile is None or keyfile is None:
        raise SetupError("TLS takes both certfile and keyfile. Set the other one too.")
    config = Config()  # for the versions, ciphers and ALPN names that HTTP/2 needs
    config.certfile, config.keyfile = str(certfile), str(keyfile)
    config.keyfile_password = ""  # or OpenSSL would wait for one on the terminal
    try:
        context = config.create_ssl_context()
    except OSError as error:
        raise SetupError(
            f"Cannot load certfile {certfile} with keyfile {keyfile}: {error.strerror}. "
            "Give a PEM certificate chain and its unencrypted private key."
        ) from None
    assert context is not None
    context.options |= ssl.OP_NO_RENEGOTIATION  # so that a write never has to wait for a read
    return context


class TlsTransport(Transport):
    """OpenSSL works on two buffers in memory, and the plain transport carries their bytes."""

    scheme = "https"

    def __init__(
        self, peer: socket.socket, client: tuple[str, int], context: ssl.SSLContext
    ) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._peer_has_closed = False
        super().__init__(peer, client)

    async def negotiate(self) -> str | None:
        pacer = Pacer(Stranger(("handshake", self.client[0])))
        with trio.move_on_after(asgi.ARRIVAL_SECONDS):
            while not self._try_handshake():
                await self.flush()
                await self._wait_readable(pacer)
                if (data := Transport.receive_nowait(self)) == b"":
                    raise ConnectionResetError
                self._incoming.write(data or b"")
            await self.flush()
            self.may_have_more |= bool(self._incoming.pending)  # a request can follow at once
            return self._tls.selected_alpn_protocol()
        raise TimeoutError

    def _try_handshake(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            self._send_encrypted()  # after a failure, this is the alert that tells the client why
        return True

    def _send_encrypted(self) -> None:
        if self._outgoing.pending:
            Transport.send_nowait(self, self._outgoing.read())

    def receive_nowait(self) -> bytes | None:
        """HTTP frames its own messages, so an end without TLS's close_notify is an end too."""
        incoming, plain = self._incoming, b""
        if data := Transport.receive_nowait(self):
            incoming.write(data)
        try:
            while incoming.pending and not self._peer_has_closed:
                plain += (record := self._tls.read(RECEIVE_BYTES))  # no record holds more
                self._peer_has_closed = not record
        except ssl.SSLWantReadError:
            pass
        if self._outgoing.pending > RECEIVE_BYTES:  # OpenSSL's replies go out with our next write
            raise ssl.SSLError("the peer keeps sending TLS messages that need a reply")
        if data == b"" or self._peer_has_closed:
            self.may_have_more = True
            return plain
        return plain or None

    def send_nowait(self, data: bytes) -> None:
        pieces = []
        for start in range(0, len(data), _ENCRYPTED_AT_ONCE):
            self._tls.write(data[start : start + _ENCRYPTED_AT_ONCE])
            pieces.append(self._outgoing.read())
        Transport.send_nowait(self, b"".join(pieces))

    async def linger(self) -> None:
        with suppress(ssl.SSLError):  # it sends close_notify, and we do not wait for the peer's
            self._tls.unwrap()
        self._send_encrypted()
        del self._tls, self._incoming, self._outgoing  # they take more than the rest together
        await self.flush()
        await super().linger()
