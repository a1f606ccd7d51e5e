import ipaddress
import re
from dataclasses import dataclass

_FORM = re.compile(r"tcp://(\*|[\w.-]+):(\d{1,5})", re.ASCII | re.IGNORECASE)
_MACHINE = re.compile(r"(?:(\w[\w.-]*)@)?(\w[\w.-]*)(?::(\d{1,5}))?", re.ASCII)
_EVERYWHERE = "0.0.0.0"


class Address:
    """The ER's one port, as the ER binds it and as everyone else reaches it."""

    def __init__(self, text: str) -> None:
        match = _FORM.fullmatch(text.strip())
        if match is None or not 0 < int(match[2]) < 65536:
            raise ValueError(f'address must look like "tcp://127.0.0.1:5555", not {text!r}')
        host = {"*": _EVERYWHERE, "localhost": "127.0.0.1"}.get(match[1].lower(), match[1].lower())
        self.peer_host, self.port = "127.0.0.1" if host == _EVERYWHERE else host, int(match[2])
        try:
            self.is_loopback = ipaddress.ip_address(host).is_loopback
        except ValueError:  # ZeroMQ cannot bind a host name, and on Debian a machine's own name is a loopback address
            self.is_loopback, host = False, _EVERYWHERE
        self.to_bind, self.to_connect = f"tcp://{host}:{self.port}", f"tcp://{self.peer_host}:{self.port}"


@dataclass(frozen=True)
class Machine:
    """A node's machine, as ssh reaches it."""

    name: str
    user: str | None
    port: int | None

    @classmethod
    def parse(cls, text: str) -> "Machine":
        match = _MACHINE.fullmatch(text.strip())
        if match is None or not 0 < int(match[3] or 22) < 65536:
            raise ValueError(f'a host must look like "et3.local" or "pi@192.168.1.13:22", not {text!r:.80}')
        user, name, port = match.groups()
        return cls(name.lower(), user, int(port) if port else None)
