"""The names of files in a config."""

from pathlib import Path

from testbed.config.tables import convert
from testbed.errors import InputError
from testbed.files.text import with_home

_MAX_PATH_LENGTH = 4096


def absolute_path(value: object, key: str, config_file: Path, where: str) -> str:
    text = convert(value, str, key, where)
    if "\0" in text or len(text) > _MAX_PATH_LENGTH:
        raise InputError(f"{where}: {key} = {text!r:.80} cannot be the name of a file")
    given = with_home(text.replace("\\", "/"))
    return str(config_file.absolute().parent / given)
