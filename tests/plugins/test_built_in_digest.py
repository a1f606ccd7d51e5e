"""The one digest that the built-in protocols share."""

import shutil

from testbed import protocols
from testbed.trial.protocol_code import _built_in_code, own_code
from tests.helpers import CHECKOUT


def test_an_edit_to_any_file_of_the_built_in_protocols_changes_their_digest(tmp_path, monkeypatch):
    digest_now = _built_in_code.__wrapped__  # past the cache, which other tests share
    unedited = own_code("sounding")
    copy = shutil.copytree(CHECKOUT / "testbed" / "protocols", tmp_path / "protocols")
    monkeypatch.setattr(protocols, "__file__", str(copy / "__init__.py"))
    assert digest_now() == unedited

    files = sorted(copy.rglob("*.py"))
    assert copy / "sounding" / "et.py" in files
    unnoticed = []
    for file in files:
        text = file.read_bytes()
        file.write_bytes(text + b"EDITED = True\n")
        if digest_now() == unedited:
            unnoticed.append(file.relative_to(copy).as_posix())
        file.write_bytes(text)
    assert unnoticed == []
