"""A frame is "TB", one byte of version, then one message in MessagePack."""

from collections.abc import Callable
from typing import Any

import msgspec

VERSION = 4
MAX_FRAME_BYTES = 2**20

_MAGIC = b"TB"
_HEADER = _MAGIC + bytes([VERSION])
_pack = msgspec.msgpack.Encoder().encode


class MalformedError(Exception):
    """The peer's fault, not ours: log it and drop the frame."""


class VersionError(MalformedError):
    def __init__(self, theirs: int) -> None:
        super().__init__(f"it speaks bus protocol {theirs} and we speak {VERSION}; install one release on every node")


def encode(message: msgspec.Struct) -> bytes:
    return _HEADER + _pack(message)


def decoder(expected: Any) -> Callable[[bytes], Any]:
    unpack = msgspec.msgpack.Decoder(expected).decode

    def decode(frame: bytes) -> Any:
        if frame[:3] != _HEADER:
            if len(frame) > len(_MAGIC) and frame.startswith(_MAGIC):
                raise VersionError(frame[2])
            raise MalformedError("not a testbed frame")
        try:
            return unpack(frame[3:])
        except (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError) as error:
            raise MalformedError(str(error)[:200]) from None

    return decode
