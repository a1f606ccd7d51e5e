"""An ET under systemd's watchdog."""

import socket


def test_an_et_feeds_systemds_watchdog(lab):
    lab.write_config()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0testbed-{lab.port}")
        systemd.settimeout(30)
        lab.environment["NOTIFY_SOCKET"] = f"@testbed-{lab.port}"
        lab.start_node("et1")
        assert [systemd.recv(64) for _ in range(3)] == [b"WATCHDOG=1"] * 3
