"""A bare HTTP/2 client, which sends what httpx would refuse to."""

import json

import h2.config
import h2.connection
import h2.events
import h2.settings


class Http2:
    def __init__(self, wire, window=None):
        """The `window` is how much of each answer the server may send unasked."""
        self._stream = wire.stream
        config = h2.config.H2Configuration(validate_outbound_headers=False)
        self.connection = h2.connection.H2Connection(config)
        self.connection.initiate_connection()
        if window is not None:
            self.connection.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: window})

    def begin(self, stream_id, method, path, token=None, *, end=True, length=0):
        headers = [(":method", method), (":path", path), (":scheme", "http"), (":authority", "t")]
        if token:
            headers.append(("authorization", f"Bearer {token}"))
        if length:
            headers.append(("content-length", str(length)))
        self.connection.send_headers(stream_id, headers, end_stream=end)

    async def flush(self):
        await self._stream.send_all(self.connection.data_to_send())

    async def until(self, kind):
        """The events up to the read that brings one of this kind, or to the connection's end."""
        await self.flush()
        events = []
        while data := await self._stream.receive_some():
            events += self.connection.receive_data(data)
            if any(isinstance(each, kind) for each in events):
                break
        return events

    async def answer(self):
        """The body of the next answer, or None if the connection ends first."""
        body = b""
        for event in await self.until(h2.events.StreamEnded):
            if isinstance(event, h2.events.DataReceived):
                body += event.data
            elif isinstance(event, h2.events.StreamEnded):
                return json.loads(body)
        return None
