import pytest

from testbed.campaign.plan import Plan
from testbed.campaign.provenance import begin_run
from testbed.campaign.resume import open_store
from testbed.config import load_config
from testbed.results.scales import StoredScale


@pytest.fixture
def store(tmp_path):
    """Opens a campaign in tmp_path/out as its runner would. The test says what is read."""
    stores = []

    def begin(*experiments, power_kind="rf", **tables):
        plan = Plan(load_config({"experiment": list(experiments), "er": {"position_m": [0, 0, 0]}} | tables))
        stores.append(open_store(tmp_path / "out", plan, "simulate"))
        begin_run(stores[-1], plan, "simulate", dict.fromkeys(plan.ers, StoredScale(power_kind, "V")), {})
        return stores[-1]

    yield begin
    for opened in stores:
        opened.close()
