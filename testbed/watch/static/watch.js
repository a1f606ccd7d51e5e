// Shows /status.json. Every text is set as textContent, so nothing in a config can become markup.
import { count, draw } from "./plots.js";

const ASK_EVERY_MS = 750, ANSWER_MS = 5000, BELIEVED_MS = 3000;
const STATES = {
  waiting: ["Waiting", ""],
  running: ["Running", "good"], finished: ["Finished", ""], stopped: ["Stopped", "doubt"], dead: ["Not responding", "danger"],
};
const ALERTS = {
  stopped: "The runner stopped before the end, so this data is stale. --resume continues the campaign.",
  dead: "The runner is dead or frozen, so this data is stale.",
};
const STAGES = { train: "training", hold: "hold", scan: "scan", focus: "focus", survey: "check", check: "check" };
const KINDS = { dc: "harvested DC", relative: "relative", uncalibrated: "uncalibrated" };
const TIME = new Intl.DateTimeFormat([], { timeStyle: "short" });
const DAY_AND_TIME = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });

let status = null, heardAt = 0, trouble = "";

const find = (selector) => document.querySelector(selector);

function write(selector, text) {
  if (find(selector).textContent !== text) find(selector).textContent = text; // else a selection would be lost
}

function tile(id, heading, detail, style = "") {
  write(`#${id} b`, heading);
  write(`#${id} span`, detail);
  find(`#${id}`).className = style;
}

function duration(seconds) {
  const s = Math.floor(seconds), minutes = Math.floor(s / 60), hours = Math.floor(s / 3600);
  if (hours >= 48) return `${Math.floor(hours / 24)} days`;
  return hours ? `${hours} h ${minutes % 60} min` : minutes ? `${minutes} min ${s % 60} s` : `${s} s`;
}

function table(id, note, headings, rows, isTrouble = () => false) {
  const section = find(`#${id}`), content = JSON.stringify([headings, rows]);
  section.hidden = !rows.length && !note;
  write(`#${id} small`, note);
  if (section.content === content) return;
  section.content = content;
  const element = find(`#${id} table`);
  element.replaceChildren();
  if (rows.length && headings.length) {
    const head = element.createTHead().insertRow();
    for (const heading of headings) head.appendChild(document.createElement("th")).textContent = heading;
  }
  const body = element.createTBody();
  for (const cells of rows) {
    const row = body.insertRow();
    row.classList.toggle("trouble", isTrouble(cells));
    cells.forEach((text, column) => {
      const cell = row.insertCell();
      cell.textContent = text;
      if (headings[column]) cell.dataset.name = headings[column];
    });
  }
}

function trialCounts() {
  const trials = `${count(status.trials_done)} of ${count(status.trials_planned)} trials`;
  return status.failed_attempts ? `${trials}; failed attempts: ${count(status.failed_attempts)}` : trials;
}

function levelOf(reading, unit) {
  return reading.level === null ? "0 W" : `${unit.startsWith("dB") ? reading.level.toFixed(2) : reading.level} ${unit}`;
}

function flagsOf(reading) {
  return [reading.saturated && "saturated", reading.below_floor && "below the floor"];
}

function receiverRow({ er, role, state, reading, unit, power_kind: kind }) {
  const power = reading ? [levelOf(reading, unit), KINDS[kind], ...flagsOf(reading)].filter(Boolean).join(", ") : "not read";
  const depth = typeof reading?.null_db === "number" ? `, null ${reading.null_db.toFixed(1)} dB` : "";
  return [`ER ${er}`, state ?? "not known", power + depth, role ?? ""];
}

// Whose the latest reading is. With one ER that goes without saying.
function whose({ er, stage }) {
  const served = status.receivers.filter(({ role }) => role === "served");
  if (status.receivers.length < 2) return "";
  return served.length > 1 && stage !== "scan" ? `ER ${er}, the least served` : `ER ${er}`;
}

// Also called between answers: a page that hears nothing must not go on looking alive.
function showState() {
  const silentMs = Math.abs(Date.now() - heardAt), cutOff = silentMs > BELIEVED_MS;
  let alert = cutOff && (status || trouble) ? `No contact with testbed watch, so this data is stale. ${trouble}` : "";
  if (status) {
    const { state, stale, reading, rf, rf_simulated: simulated, mode, unit } = status;
    const age = status.data_age_s === null ? null : duration(status.data_age_s + silentMs / 1000);
    alert ||= status.problem ? `This data is stale: ${status.problem}` : ALERTS[state] ?? "";
    if (alert === ALERTS.stopped && status.stopped_by) alert += ` What stopped it: ${status.stopped_by}`;
    alert ||= stale ? `No new reading${age ? ` for ${age}` : ""}, though the runner lives.` : "";
    const [word, style] = cutOff || status.problem ? ["Unknown", "doubt"] : STATES[state];
    tile("runner", word, state === "waiting" ? "No campaign has begun yet" : trialCounts(), style === "good" && stale ? "doubt" : style);
    const rfWord = cutOff ? "RF unknown" : `${simulated ? "Simulated " : ""}RF ${rf}`;
    const rfStyle = { on: simulated ? "simulated" : "danger", off: "good", unknown: "doubt" }[cutOff ? "unknown" : rf];
    tile("rf", rfWord, cutOff ? "" : status.rf_reason, rfStyle);
    if (mode) {
      tile("mode", mode[0].toUpperCase() + mode.slice(1), status.mode_detail, mode === "hardware" ? "" : "simulated");
    } else {
      tile("mode", "Not known yet", "");
    }
    if (reading) {
      const level = levelOf(reading, unit), flags = flagsOf(reading), kind = KINDS[status.power_kind];
      const detail = [whose(reading), age ? `${age} old` : "age unknown", STAGES[reading.stage], kind, ...flags];
      tile("power", level, detail.filter(Boolean).join(", "), alert || flags.some(Boolean) ? "doubt" : "");
    } else {
      tile("power", "None yet", "");
    }
    const parts = [`${Math.floor(100 * status.share_done)}%`];
    if (!alert && status.eta_s !== null) {
      const end = new Date(heardAt + 1000 * status.eta_s);
      const format = end.toDateString() === new Date().toDateString() ? TIME : DAY_AND_TIME;
      parts.push(`ETA ${duration(status.eta_s)}, at ${format.format(end)}`);
    }
    if (reading && state !== "finished") parts.push(reading.of);
    write("#progress", parts.join(" · "));
    document.title = [word, rfWord, status.name].filter(Boolean).join(" · ");
  }
  write("#alert", alert);
  find("#alert").hidden = !alert;
  document.body.classList.toggle("stale", Boolean(alert));
  document.body.classList.toggle("cut-off", cutOff);
}

function showDetails() {
  const { failures, failed_attempts: failed, summary, daemons, holder } = status;
  write("#name", status.name || "testbed watch");
  write("#folder", status.folder);
  find("#bar").value = status.share_done.toFixed(3);
  const failureRows = failures.map((f) => [DAY_AND_TIME.format(new Date(f.ended)), f.of, f.cause]);
  const earlier = failed > failures.length ? `The latest ${failures.length} of ${count(failed)}.` : "";
  table("failures", earlier, ["ended", "trial", "cause"], failureRows);
  const doubtRows = summary.doubts.map((d) => [count(d.trials), d.code, d.cause, d.remedy]);
  table("doubts", "", ["trials", "doubt", "cause", "remedy"], doubtRows);
  table("summary", summary.caveats.join("\n"), summary.headings, summary.rows);
  table("ers", "", summary.ers.headings, summary.ers.rows);
  const bench = !daemons ? `Not known: ${status.bus_trouble}.` : holder ? `Held by ${holder}.` : "The bench is free.";
  const daemonRows = (daemons ?? []).map((d) => [d.node, d.state, d.host, d.device]);
  const isUnready = ([, state]) => !["ready", "armed", "silent"].includes(state);
  table("daemons", bench, ["node", "state", "host", "device"], daemonRows, isUnready);
  const receiverRows = status.receivers.length > 1 ? status.receivers.map(receiverRow) : [];
  table("receivers", "", ["receiver", "state", "latest reading", "role"], receiverRows, (row) => Boolean(daemons) && isUnready(row));
  table("notes", "", [], Object.entries(status.notes));
}

async function ask() {
  try {
    const askedAt = Date.now();
    const answer = await fetch("status.json", { signal: AbortSignal.timeout(ANSWER_MS) });
    trouble = answer.ok ? "" : await answer.text();
    if (answer.ok) [status, heardAt] = [await answer.json(), askedAt];
  } catch {
    trouble = " ";
  }
  clearTimeout(ask.timer);
  ask.timer = setTimeout(ask, ASK_EVERY_MS);
  showState();
  if (status && !trouble) {
    showDetails();
    if (!document.hidden) draw(status.curves, status.receivers.length > 1);
  }
}

// A browser slows the timers of a hidden tab.
document.addEventListener("visibilitychange", () => document.hidden || (showState(), ask()));
setInterval(() => Math.abs(Date.now() - heardAt) > 2 * ASK_EVERY_MS && showState(), 500);
ask();
