"""Compiles soapy_module.cpp when it is first needed, so that installing the package takes no compiler."""

import hashlib
import os
import platform
import subprocess
import tempfile
from pathlib import Path

from testbed.devices.radios.soapy.library import APT_INSTALL
from testbed.errors import DeviceError, explain

_SOURCE = Path(__file__).with_name("soapy_module.cpp")
_COMPILE_S = 120


def built_module() -> Path:
    name = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sdr-testbed").absolute()
    module = cache / f"soapy-{platform.machine()}-{name}.so"
    if module.exists():
        return module
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:  # several emulators may start at once
            _compile(Path(folder, module.name)).replace(module)
    except OSError as error:
        raise DeviceError(
            f"cannot keep the emulated radio's module in {cache} ({error.strerror}); set XDG_CACHE_HOME"
        ) from None
    return module


def _compile(module: Path) -> Path:
    command = ["c++", "-std=c++17", "-O1", "-shared", "-fPIC", str(_SOURCE), "-o", str(module), "-lSoapySDR"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True, timeout=_COMPILE_S)
    except (OSError, subprocess.SubprocessError) as error:
        said = [line for line in str(getattr(error, "stderr", "")).splitlines() if "error" in line]
        cause = said[0] if said else explain(error)
        raise DeviceError(
            f"emulating a SoapySDR device needs a compiler and the library's headers ({cause}); "
            f"install them with: {APT_INSTALL} g++ libsoapysdr-dev, or use mock mode"
        ) from None
    return module
