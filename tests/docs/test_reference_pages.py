"""The reference pages leave out no command, option or key."""

from testbed.config import schema
from testbed.config.tables import key_types
from testbed.devices.meters import METERS
from testbed.devices.meters.scale import ScaleSettings
from testbed.devices.positioners import POSITIONERS
from testbed.devices.radios import RADIOS
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings
from tests.helpers import CHECKOUT


def test_the_manual_has_every_command_and_option():
    from testbed.cli import COMMANDS, main

    manual = (CHECKOUT / "docs" / "commands.md").read_text()
    words = [f"testbed {name}" for name in COMMANDS]
    commands = [main.get_command(None, name) for name in COMMANDS]
    words += [p.opts[0] for c in commands for p in c.params if p.opts[0][0] == "-" and not p.hidden]
    assert [word for word in words if word not in manual] == []


def test_the_manual_has_every_key():
    sections = [*schema.Section.__subclasses__(), ScaleSettings, TrialSettings]
    sections += [registry[name].Settings for registry in (METERS, RADIOS, POSITIONERS) for name in registry.built_in]
    sections += [PROTOCOLS[name].settings for name in PROTOCOLS.built_in]
    manual = "".join(page.read_text() for page in (CHECKOUT / "docs").glob("*.md"))
    assert [key for section in sections for key in key_types(section) if f"`{key}`" not in manual] == []
