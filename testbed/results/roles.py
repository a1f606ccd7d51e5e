"""Which ERs each point is about."""

import json
from collections.abc import Mapping
from typing import Any

from testbed.protocols.receivers import Role
from testbed.results.reader import Reader

Roles = dict[int, Role]  # of the ERs that take part


def roles_by_point(reader: Reader) -> dict[int, Roles]:
    """By the point's id. Roles are stored with a completed trial; until there is one, the point's keys must tell."""
    a_trial = "SELECT id FROM trials WHERE point_id = points.id AND status = 'ok' LIMIT 1"
    of_the_trial = f"SELECT json_group_object(er, role) FROM receivers WHERE trial_id = ({a_trial})"
    roles = {}
    for point_id, parameters, stored in reader.query(f"SELECT id, parameters, ({of_the_trial}) FROM points"):
        own = {int(er): role for er, role in json.loads(stored).items()}
        roles[point_id] = own or _planned_roles(sorted(reader.scales), json.loads(parameters))
    return roles


def having(roles: Roles, role: Role) -> list[int]:
    return [er for er, own in roles.items() if own == role]


def _planned_roles(ers: list[int], parameters: Mapping[str, Any]) -> Roles:
    """As config.ers gives them, with a goal as the sign of a protocol that serves several."""
    chosen = parameters.get("ers")
    taking_part = _ids(chosen) if isinstance(chosen, str) else ers[:chosen]
    protected = _ids(parameters.get("protect"))
    free = [er for er in taking_part if er not in protected]
    has_goal = "goal" in parameters
    served = _ids(parameters.get("target")) or (free if has_goal and not protected else free[:1])
    roles: Roles = dict.fromkeys(taking_part, "recorded")
    for er in served:
        roles[er] = "served"
    for er in protected if has_goal else ():
        roles[er] = "protected"
    return roles


def _ids(given: int | str | None) -> list[int]:
    """A list is stored as a text, such as "2 3"."""
    return sorted(map(int, str(given or "").split()))
