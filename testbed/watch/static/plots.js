// The plots, by BokehJS. Users' text goes into the captions, and never into a plot.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#808080"];
const MAP_SPAN_DB = 30, TRACE_SPAN_DB = 40;
const RESTS_MS = 5000; // between drawings of a curve on which one more reading cannot be seen

export const count = new Intl.NumberFormat("en").format;
const known = (levels) => levels.filter((level) => level !== null);
const field = (name) => ({ field: name });

let bokeh = null;

// Large, so it is fetched only after the numbers are on the page.
function loadBokeh() {
  const load = (name) =>
    new Promise((onload, onerror) => {
      const script = Object.assign(document.createElement("script"), { src: `bokeh/${name}`, async: false });
      document.head.append(Object.assign(script, { onload, onerror }));
    });
  return (bokeh ??= Promise.all(["bokeh.min.js", "bokeh-api.min.js"].map(load)).catch(() => (bokeh = null)));
}

function figure(tooltips, options) {
  const touch = matchMedia("(pointer: coarse)").matches; // a finger must be able to scroll
  const tools = touch ? [] : ["box_zoom", "reset"];
  const plot = Bokeh.Plotting.figure({ tools, toolbar_location: touch ? null : "right", sizing_mode: "stretch_both", ...options });
  plot.toolbar.logo = null;
  plot.axis.axis_label_text_font_style = "normal";
  plot.axis.minor_tick_line_color = null;
  const hover = (renderer, mode) => plot.add_tools(new Bokeh.HoverTool({ renderers: [renderer], tooltips, mode }));
  return [plot, hover];
}

function makeTrace(namesErs) {
  const [plot, hover] = figure([["time", "@x"], ["level", "@mean"]]);
  const legend = new Bokeh.Legend({ orientation: "horizontal", border_line_color: null, padding: 0, margin: 0 });
  if (namesErs) plot.add_layout(legend, "above");
  const byEr = new Map();

  function addLine(er) {
    const source = new Bokeh.ColumnDataSource({ data: { x: [], mean: [], least: [], most: [] } });
    const color = COLOURS[(er - 1) % COLOURS.length], line_dash = er > COLOURS.length ? "dashed" : "solid";
    plot.varea({ x: field("x"), y1: field("least"), y2: field("most"), source, fill_color: color, fill_alpha: 0.25 });
    const line = plot.line({ x: field("x"), y: field("mean"), source, line_color: color, line_width: 1.5, line_dash });
    const dots = plot.scatter({ x: field("x"), y: field("mean"), source, size: 3, color });
    hover(line, "vline");
    byEr.set(er, { source, dots, item: new Bokeh.LegendItem({ label: { value: `ER ${er}` }, renderers: [line] }) });
  }

  function update(curve) {
    const { unit } = curve, lines = [curve, ...curve.others], last = curve.time_s.at(-1);
    const [scale, timeUnit] = last > 7200 ? [3600, "h"] : last > 300 ? [60, "min"] : [1, "s"];
    const x = curve.time_s.map((seconds) => seconds / scale);
    // Among several lines a range would hide the others, and a schedule leaves each ER dark in some slots.
    const hasRange = lines.length === 1;
    // A dark slot must show, and not flatten the rest.
    const top = Math.max(...lines.flatMap((line) => known(line.most)));
    const bottom = unit.startsWith("dB") && top > -Infinity ? top - TRACE_SPAN_DB : NaN;
    const isDark = (level) => level === null || level < bottom;
    for (const { source } of byEr.values()) source.data = { x: [], mean: [], least: [], most: [] };
    for (const line of lines) {
      if (!byEr.has(line.er)) addLine(line.er);
      const { source, dots } = byEr.get(line.er);
      const [mean, least, most] = [line.mean, line.least, line.most].map((ys) => ys.map((y) => (isDark(y) ? bottom : y)));
      source.data = hasRange ? { x, mean, least, most } : { x, mean, least: mean, most: mean };
      dots.visible = x.length < 100;
    }
    legend.items = lines.map((line) => byEr.get(line.er).item);
    plot.xaxis.axis_label = `time in the trial, ${timeUnit}`;
    plot.yaxis.axis_label = [...new Set(lines.map((line) => line.unit))].join(" or ");
    const parts = [`${count(curve.readings)} readings`];
    const summed = hasRange ? "mean and range" : "mean";
    if (curve.readings_in_point > 1) parts.push(`each point is the ${summed} of ${count(curve.readings_in_point)}`);
    const hasDark = lines.some((line) => (hasRange ? line.least : line.mean).some(isDark));
    if (hasDark && top > -Infinity) parts.push(`lower ones are drawn at ${bottom.toFixed(0)} ${unit}`);
    return parts.join("; ");
  }
  return { plot, update };
}

function makeMap(namesErs) {
  const source = new Bokeh.ColumnDataSource({ data: { x: [], y: [], level: [], side: [] } });
  const [plot, hover] = figure([["x, y", "@x, @y"], ["level", "@level"]], { match_aspect: true });
  const mapper = new Bokeh.LinearColorMapper({ palette: Bokeh.Palettes.Viridis.Viridis256, nan_color: "#e6e6e6" });
  const cell = { x: field("x"), y: field("y"), width: field("side"), height: field("side"), dilate: true };
  hover(plot.rect({ ...cell, source, line_color: null, fill_color: { field: "level", transform: mapper } }), "mouse");
  const bar = new Bokeh.ColorBar({ color_mapper: mapper, width: 12, title_text_font_style: "normal" });
  plot.add_layout(bar, "right");
  plot.grid.visible = false;
  [plot.xaxis.axis_label, plot.yaxis.axis_label] = ["x, m", "y, m"];

  function update(curve) {
    const { x_m: xs, y_m: ys, unit } = curve, levels = curve.levels.flat();
    const side = Math.max(0, ...[xs, ys].filter((axis) => axis.length > 1).map((axis) => axis[1] - axis[0])) || 0.01;
    const high = Math.max(...known(levels)), low = Math.min(...known(levels));
    if (high >= low) mapper.setv({ high, low: unit.startsWith("dB") ? Math.max(low, high - MAP_SPAN_DB) : low });
    const [x, y] = [ys.flatMap(() => xs), ys.flatMap((row) => xs.map(() => row))];
    source.data = { x, y, level: levels.map((level) => level ?? NaN), side: levels.map(() => side) };
    bar.title = namesErs ? `${unit} at ER ${curve.er}` : unit;
    return `${count(curve.readings)} of ${count(curve.places)} places`;
  }
  return { plot, update };
}

const drawn = {};

export async function draw(curves, namesErs) {
  if (!Object.keys(curves).length && !bokeh) return;
  if (!(await loadBokeh())) return;
  for (const stage of ["hold", "null", "scan", "train"]) {
    const section = document.getElementById(stage), curve = curves[stage], before = drawn[stage];
    section.hidden = !curve;
    if (!curve || (before?.of === curve.of && before.readings === curve.readings)) continue;
    const isSlight = before && (before.of !== curve.of || curve.readings_in_point > 1);
    if (isSlight && performance.now() - before.at < RESTS_MS) continue;
    const { plot, update } = before ?? (stage === "scan" ? makeMap : makeTrace)(namesErs);
    section.querySelector("small").textContent = `${curve.of}: ${update(curve)}.`;
    if (!before) Bokeh.Plotting.show(plot, section.querySelector("div"));
    else if (before.of !== curve.of) plot.reset.emit();
    drawn[stage] = { plot, update, of: curve.of, readings: curve.readings, at: performance.now() };
  }
}
