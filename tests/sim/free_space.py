"""A room with eight ETs in free space, and a scan around its ER."""

ETS = [(0, 0, 2.4), (4, 0, 2.4), (4, 4, 2.4), (0, 4, 2.4), (2, -1, 2), (5, 2, 2), (2, 5, 2), (-1, 2, 2)]
FOCUS = [1.8, 1.85, 0.7]
SCAN = {"x_m": [1.6, 2.0], "y_m": [1.6, 2.0], "step_m": 0.05}


def room(mock=None, **experiment):
    return {
        "et": [{"id": et, "position_m": list(place)} for et, place in enumerate(ETS, 1)],
        "er": {"position_m": FOCUS},
        "mock": {"channel": "free-space"} | (mock or {}),
        "experiment": [{"protocol": "fringe", "trials": 1} | experiment],
    }
