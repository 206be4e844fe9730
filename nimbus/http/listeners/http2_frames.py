"""Cuts HTTP/2 input into frames, so that each can be paced, and refuses those that cost too much.

The h2 library parses and validates every frame. But it handles all that it is given in one go, and
it buffers a frame of 16 MB, or a megabyte of header fragments, before it objects.
"""

PREFACE = b"PRI * HTTP/2.0\r\n\r\n"

_WHOLE_PREFACE_BYTES = len(PREFACE + b"SM\r\n\r\n")
_FRAME_HEAD_BYTES = 9  # RFC 9113, 4.1
_HEADER_FRAMES = (1, 5, 9)  # HEADERS, PUSH_PROMISE and CONTINUATION
_SETTINGS = 4
_END_HEADERS = 4
_LARGEST_FRAME = 16 * 1024
_LARGEST_HEADER_BLOCK = 40 * 1024  # more than a head may be, so that most such get their 431
_SETTINGS_BYTES_PER_CONNECTION = 2048  # h2 keeps every setting, and walks them all at each change


class TooCostly(Exception):
    pass


class FrameSplitter:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._has_begun = False
        self._header_block_bytes = self._settings_bytes = 0

    @property
    def unfinished_head_bytes(self) -> int:
        """What is held of a header block, here and by h2."""
        is_head = len(self._buffer) > _FRAME_HEAD_BYTES and self._buffer[3] in _HEADER_FRAMES
        return self._header_block_bytes + (len(self._buffer) if is_head else 0)

    def add(self, data: bytes) -> bool:
        """Return whether there were any bytes."""
        self._buffer += data
        return bool(data)

    def _next_size(self) -> int:
        if not self._has_begun:
            return _WHOLE_PREFACE_BYTES
        if (length := int.from_bytes(self._buffer[:3])) > _LARGEST_FRAME:
            raise TooCostly("a frame is larger than was agreed")
        return _FRAME_HEAD_BYTES + length

    def has_frame(self) -> bool:
        """The preface counts as a frame."""
        return len(self._buffer) >= self._next_size()

    def take_frame(self) -> bytes:
        size = self._next_size()
        frame, self._buffer = bytes(self._buffer[:size]), self._buffer[size:]
        if self._has_begun:
            self._count(frame[3], frame[4], size - _FRAME_HEAD_BYTES)
        self._has_begun = True
        return frame

    def _count(self, kind: int, flags: int, length: int) -> None:
        if kind in _HEADER_FRAMES:
            self._header_block_bytes += length
            if self._header_block_bytes > _LARGEST_HEADER_BLOCK:
                raise TooCostly("the headers are too large")
            if flags & _END_HEADERS:
                self._header_block_bytes = 0
        elif kind == _SETTINGS:
            self._settings_bytes += length
            if self._settings_bytes > _SETTINGS_BYTES_PER_CONNECTION:
                raise TooCostly("too many settings")
