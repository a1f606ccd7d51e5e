import ipaddress
import re
from dataclasses import dataclass

_FORM = re.compile(r"tcp://(\*|[\w.-]+):(\d{1,5})", re.ASCII | re.IGNORECASE)
_EVERYWHERE = "0.0.0.0"


@dataclass(frozen=True)
class Address:
    """The ER's one port, as the ER binds it and as everyone else reaches it."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _FORM.fullmatch(text.strip())
        if match is None or not 0 < int(match[2]) < 65536:
            raise ValueError(f'address must look like "tcp://127.0.0.1:5555", not {text!r}')
        host = match[1].lower()
        return cls({"*": _EVERYWHERE, "localhost": "127.0.0.1"}.get(host, host), int(match[2]))

    @property
    def is_loopback(self) -> bool:
        return self._is_numeric and ipaddress.ip_address(self.host).is_loopback

    @property
    def peer_host(self) -> str:
        return "127.0.0.1" if self.host == _EVERYWHERE else self.host

    @property
    def to_connect(self) -> str:
        return f"tcp://{self.peer_host}:{self.port}"

    @property
    def to_bind(self) -> str:
        # ZeroMQ cannot bind a host name, and on Debian a machine's own name is a loopback address.
        return f"tcp://{self.host if self._is_numeric else _EVERYWHERE}:{self.port}"

    @property
    def _is_numeric(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True
