"""A bench for scripts and notebooks."""

import cmath
import dataclasses
import math
import numbers
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Self, cast

from msgspec.structs import replace

from testbed.bench.session import Session
from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.config.load import ConfigSource, with_experiment
from testbed.config.schema import Point
from testbed.devices.meters.reading import Reading, describe
from testbed.errors import BenchError, InputError, TestbedError
from testbed.findings import as_cells
from testbed.modes import backend_for
from testbed.protocols.receivers import HUB, Role
from testbed.protocols.steps import amplitude_of, checked_weights
from testbed.results.quantities import OF_A_TRIAL, BeamRecord, TrialResult
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import Setup

_open_benches: weakref.WeakValueDictionary[str, "Bench"] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Beam:
    """What `Bench.train` made. A field with the name of a column of trials.csv is that column."""

    protocol: str
    slots: int
    feedback_bits: int
    power_w: float | None
    raw: float
    efficiency: float | None
    hold_efficiency: float | None
    hold_power_w: float | None
    phases_deg: dict[int, float | None]  # at the end of training; None for an ET that is muted
    doubts: str = ""
    doubts_explained: str = ""
    null_db: float | None = None
    powers_w: dict[int, float | None] = field(default_factory=dict)  # by ER; of a schedule, the mean over its beams
    schedule: list[tuple[float, dict[int, float | None]]] = field(default_factory=list)  # time shares, and phases
    hold_null_db: float | None = None
    roles: dict[int, Role] = field(default_factory=dict)  # by ER
    amplitudes: dict[int, float] = field(default_factory=dict)  # at the end of training
    recorded: dict[str, float | None] = field(default_factory=dict)  # the protocol's own numbers

    def __repr__(self) -> str:
        parts = [self._served_powers()]
        if self.efficiency is not None:
            parts.append(f"efficiency {self.efficiency:.4f}")
        if self.hold_efficiency is not None:
            parts.append(f"{self.hold_efficiency:.4f} in the hold")
        if self.null_db is not None:
            parts.append(f"null {self.null_db:.1f} dB")
        if self.hold_null_db is not None:
            parts.append(f"{self.hold_null_db:.1f} dB in the hold")
        doubts = f"; doubts: {self.doubts}" if self.doubts else ""
        return f"<Beam by {self.protocol} in {self.slots} slots: {', '.join(parts)}{doubts}>"

    def _served_powers(self) -> str:
        if self.roles.keys() <= {HUB}:
            return describe(Reading(0.0, self.power_w, self.raw))
        texts = []
        for er in (er for er, role in self.roles.items() if role == "served"):
            power_w = self.powers_w[er]
            power = "uncalibrated" if power_w is None else describe(Reading(power_w, power_w, power_w))
            texts.append(f"ER {er} {power}")
        return ", ".join(texts)


class Bench:
    """A bench that `connect` holds, with every ET muted at first, and again after any failure."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.ets: tuple[int, ...] = tuple(session.roster)
        self.ers: tuple[int, ...] = tuple(session.ers)
        self.mode: str = session.config.bench.mode
        self._gains_db = dict(session.setup.gains_db)
        self._on: dict[int, complex] = {}  # the weights of the ETs that transmit
        self._point: Point | None = None  # of the last training, whose frequency, timing and simulated world stay
        self._failed, self._is_homed, self._trainings = False, False, 0
        self._close = weakref.finalize(self, session.__exit__)  # also if the last reference goes, or Python ends

    def set_phases(self, phases_deg: Mapping[int, float | None]) -> None:
        """Each ET named transmits at its phase, or mutes for None. The others stay as they are."""
        phases = self._by_et(phases_deg, "a phase in degrees", may_be_none=True)
        self.set_weights({et: 0 if deg is None else cmath.rect(1, math.radians(deg)) for et, deg in phases.items()})

    def set_weights(self, weights: Mapping[int, complex]) -> None:
        """Each ET named sends its weight: 0 mutes, and 1 is its gain at phase 0. The others stay as they are."""
        try:
            weights = checked_weights(weights)
        except (TypeError, ValueError) as error:
            raise InputError(f"set_weights: {error}") from None
        if unknown := weights.keys() - self.ets:
            raise InputError(f"set_weights: there is no ET {min(unknown)}; the ETs are {list(self.ets)}")
        scaled = [et for et, weight in weights.items() if 0 < amplitude_of(weight) < 1]
        if refusal := self._session.amplitude_refusal(scaled):
            raise InputError(f"set_weights: {refusal}")
        with self._using() as session:
            if weights.keys() - session.setup.gains_db.keys():  # the last training left it out
                self._arm(self._gains_db | session.setup.gains_db)
            session.set_weights(weights)
            self._on = {et: weight for et, weight in (self._on | weights).items() if weight}

    def set_gain(self, gains_db: Mapping[int, float]) -> None:
        """Each ET named takes its gain, up to its cap. Phases are set again, but a real radio's may have moved."""
        gains = self._by_et(gains_db, "a gain in dB", may_be_none=False)
        self._session.config.check_setup(gains, self._session.setup.frequency_hz, "set_gain")
        with self._using() as session:
            self._arm(session.setup.gains_db | gains)
            self._gains_db |= gains

    def train(self, *unnamed: object, **keys: Any) -> Beam:
        """One trial, with any keys of an experiment; `ets`, `ers`, `protect` and `weight` may be plain lists.

        The beam stays on, as it was made. Of a schedule one beam does: that with the largest share, or a hold's last.
        """
        if unnamed or isinstance(keys.get("gain_db"), Mapping):
            raise InputError('train takes keys of an experiment, as in train(protocol="fringe"); set_gain takes a dict')
        for key in keys.keys() & {"ets", "ers", "protect", "weight"}:
            if isinstance(own := keys[key], Iterable) and all(isinstance(one, numbers.Real) for one in own):
                keys[key] = [own]
        session = self._session
        plan = Plan(with_experiment(session.config, {"trials": 1} | keys, self.ets, self.ers), session.backend)
        point, *others = plan.config.points
        if others or point.settings.trials > 1:
            raise InputError("train: it runs one trial, so it takes no list of values; a sweep needs run_campaign")
        if point.conditions.scan:
            raise InputError("train: it stores no readings, so a scan needs run_campaign")
        # Every ER stays in the run: to take one in later would arm the radios anew, which may spoil the beam.
        recorded: dict[int, Role] = dict.fromkeys(self.ers, "recorded")
        point = dataclasses.replace(point, roles=recorded | point.roles)
        self._trainings += 1
        spec = plan.spec(point, 1 if session.backend.simulated else self._trainings)  # a simulated room must stay
        gains_db = spec.setup.gains_db if "gain_db" in keys else {et: self._gains_db[et] for et in point.roster}
        setup = session.backend.setup(point.roster, point=point, gains_db=gains_db)
        with self._using():
            self._require_allowed(setup)
            self._require_same_code(point)
            if setup.position_m and session.state.reach and not self._is_homed:
                self._is_homed = True  # once only: after an alarm a script must connect again
                session.prepare_positioner()
            result = session.run_trial(replace(spec, setup=setup, keep_on=True), lambda _: None)
        self._gains_db |= gains_db
        self._point, session.seed = point, point.settings.seed
        self._on = {et: cmath.rect(sent.amplitude, math.radians(sent.phase_deg)) for et, sent in result.left_on.items()}
        return _beam_of(point.settings.protocol, result)

    def read(self, er: int | None = None) -> Reading:
        """Waits the settle time, then reads this ER's meter: by default that of the first of `ers`."""
        if er is not None and not (isinstance(er, numbers.Integral) and er in (HUB, *self.ers)):
            raise InputError(f"cannot read ER {er!r:.60}: the ERs are {list(self.ers)}")
        with self._using() as session:
            return session.read_all()[er or self.ers[0]]

    def close(self) -> None:
        """Turns RF off and gives the bench back. Closing again does nothing."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        on = ", ".join(self._describe(et, weight) for et, weight in sorted(self._on.items()))
        state = "closed" if not self._close.alive else f"last set: {on}" if on else "all muted"
        mhz = self._session.setup.frequency_hz / 1e6
        return f"<Bench in {self.mode} mode at {mhz:g} MHz, ETs {list(self.ets)}; {state}>"

    def _describe(self, et: int, weight: complex) -> str:
        scaled = f", amplitude {abs(weight):.3g}" if amplitude_of(weight) < 1 else ""
        return f"ET {et} at {math.degrees(cmath.phase(weight)):.0f}° and {self._gains_db[et]:g} dB{scaled}"

    def _arm(self, gains_db: dict[int, float]) -> None:
        session = self._session
        setup: Setup = session.backend.setup(gains_db, point=self._point, gains_db=gains_db, ers=self.ers)
        self._require_allowed(setup)
        session.setup = setup
        session.arm()
        session.set_weights(self._on)

    def _require_allowed(self, setup: Setup) -> None:
        if refusal := self._session.refusal_of([setup]):
            raise InputError(refusal)

    @contextmanager
    def _using(self) -> Iterator[Session]:
        if not self._close.alive:
            raise InputError("this bench is closed; connect again")
        setup = self._session.setup
        try:
            if self._failed:
                self._session.recover()
                self._failed = False
            yield self._session
        except InputError:
            raise
        except (TestbedError, KeyboardInterrupt) as error:
            self._failed = True
            self._on = {}
            self._session.setup = setup  # a call that fails changes no setting
            if isinstance(error, KeyboardInterrupt):  # the ER would go on with a long trial
                with suppress(BenchError):
                    self._session.disarm()
            raise

    def _require_same_code(self, point: Point) -> None:
        PROTOCOLS.require_unchanged(point.settings.protocol)
        self._session.status()  # a daemon may have restarted since the last call
        if refusal := self._session.code_refusal([point]):
            raise InputError(refusal)

    def _by_et(self, values: object, what: str, may_be_none: bool) -> dict[int, Any]:
        if not isinstance(values, Mapping):
            raise InputError(f"expected a dict from an ET's id to {what}, such as {{1: -20}}, not {values!r:.60}")
        for et, value in values.items():
            is_number = (
                isinstance(value, numbers.Real) and not isinstance(value, bool) and -1e9 < cast(float, value) < 1e9
            )
            if (
                not isinstance(et, numbers.Integral)
                or et not in self.ets
                or not (is_number or (may_be_none and value is None))
            ):
                raise InputError(
                    f"cannot set ET {et!r} to {value!r:.60}: the ETs are {list(self.ets)}, and each takes {what}"
                )
        return {int(et): value if value is None else float(value) for et, value in values.items()}


def _beam_of(protocol: str, result: TrialResult) -> Beam:
    ers = {er: own for er, own in result.ers.items() if own.role}
    doubts, explained = as_cells(result.doubts)
    columns = [column.name for column in dataclasses.fields(Beam) if column.name in OF_A_TRIAL]
    return Beam(
        protocol=protocol,
        phases_deg={output.et: output.phase_deg if output.on else None for output in result.outputs},
        doubts=doubts,
        doubts_explained=explained,
        powers_w={er: own.power_w for er, own in ers.items()},
        schedule=[(beam.time_share, _phases_deg(beam)) for beam in result.beams],
        amplitudes={output.et: output.amplitude for output in result.outputs},
        recorded=result.recorded,
        roles={er: own.role for er, own in ers.items() if own.role},
        **{name: result.number(name) for name in columns},
    )


def _phases_deg(beam: BeamRecord) -> dict[int, float | None]:
    return {et: sent.phase_deg if sent.amplitude else None for et, sent in beam.ets.items()}


def _ids(given: Iterable[int] | None, name: str) -> list[int] | None:
    if given is None:
        return None
    ids = list(given) if isinstance(given, Iterable) else []
    if not ids or not all(isinstance(one, numbers.Integral) for one in ids):
        raise InputError(f"{name} must be a list of ids, not {given!r:.60}")
    return [int(one) for one in ids]


def connect(
    config: ConfigSource = None,
    *,
    mode: str | None = None,
    ets: Iterable[int] | None = None,
    ers: Iterable[int] | None = None,
) -> Bench:
    """Holds the bench until it is closed, its `with` block ends, or this process does. RF then goes off."""
    loaded = load_config(config, mode)
    session = Session(backend_for(loaded), "a Python script", _ids(ets, "ets"), ers=_ids(ers, "ers") or loaded.ers)
    if earlier := _open_benches.get(loaded.address.to_connect):  # a notebook's cell is being run again
        earlier.close()
    bench = _open_benches[loaded.address.to_connect] = Bench(session.__enter__())
    try:
        session.arm()
    except BaseException:
        bench.close()
        raise
    return bench
