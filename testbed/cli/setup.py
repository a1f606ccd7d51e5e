"""Commands that set a lab up."""

from functools import partial
from pathlib import Path

import click

from testbed.bus import keys as key_files
from testbed.cli.options import PATH, say, with_config
from testbed.cli.streams import output_is_lost
from testbed.config import Config, load_config
from testbed.config.json_schema import SCHEMA_FILE, schema_text
from testbed.errors import InputError, TestbedError
from testbed.protocols.receivers import HUB


@click.command()
@click.argument("path", type=PATH, default="configs/lab.toml")
def init(path: Path) -> None:
    """Beside it goes its JSON Schema, with which an editor completes and checks it."""
    package = Path(__file__).parent.parent
    in_wheel, in_checkout = package / "config" / "lab.toml", package.parent / "configs" / "lab.toml"
    text = (in_wheel if in_wheel.exists() else in_checkout).read_bytes()
    path = path / "lab.toml" if path.is_dir() else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name another file") from None
    say(f"Wrote {path}, in mock mode. Try: testbed run-campaign {path}")
    schema_path = path.with_name(SCHEMA_FILE)
    try:
        schema_path.write_text(schema_text(), encoding="utf-8")
    except OSError as error:
        raise TestbedError(f"{schema_path}: {error.strerror}; the config works, but no editor can check it") from None
    say(f"Wrote {schema_path}, with which an editor completes and checks it.")


@click.command()
def schema() -> None:
    click.echo(schema_text(), nl=False)
    if output_is_lost():
        raise TestbedError("the schema could not be written whole")


@click.command()
@with_config(load=partial(load_config, lenient=True))
@click.option("--out", type=PATH, help="Folder for the keys. Default: [bus] keys, else keys/ beside the config.")
def keys(config: Config, out: Path | None) -> None:
    """Each ER and ET has a pair, and so have the operator and the viewer."""
    folder = out or Path(config.bus.keys or config.path.parent / "keys")
    roles = [key_files.ER, key_files.OPERATOR, key_files.VIEWER]
    roles += [key_files.role_of("ER", er) for er in config.ers if er != HUB]
    roles += [key_files.role_of("ET", et) for et in config.ets]
    made = key_files.make_keys(folder, roles)
    say(f"Made keys in {folder} for: {', '.join(made)}" if made else f"{folder} already has every key.")
    say("Name the folder as `keys` in [bus]. Give each node all the .public files, and only its own .secret.")
