"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const record = data.record;
const BLANK = 65535, COLOURS = ["#6cb6ff", "#ffab70", "#999"];

const byId = (id) => document.getElementById(id);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const short = (value, digits = 3) => String(Number(value.toPrecision(digits)));
const percent = (share) => `${short(100 * share, 2)} %`;

function add(parent, tag, attributes = {}, text = "") {
  const drawn = tag === "svg" || parent instanceof SVGElement;
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function fillTable(id, rows) {
  byId(id).replaceChildren();
  for (const [name, value] of Object.entries(rows)) {
    const row = add(byId(id), "tr");
    add(row, "td", {}, name);
    add(row, "td", {}, value);
  }
}

// `level` gives each pixel's place in the palette, or -1 for black.
function paint(canvas, palette, level) {
  const picture = new ImageData(canvas.width, canvas.height);
  for (let at = 0; at < canvas.width * canvas.height; at++) {
    const place = level(at);
    if (place >= 0) picture.data.set(palette.subarray(3 * place, 3 * place + 3), 4 * at);
    picture.data[4 * at + 3] = 255;
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function showMaps(slice) {
  const [rows, columns] = slice.shape, readers = [];
  byId("maps").replaceChildren();
  for (const image of slice.images) {
    const pixels = new Uint16Array(bytes(image.pixels).buffer), [low, high] = image.window;
    const value = (at) => pixels[at] * image.step + image.offset;
    const palette = bytes(data.palettes[image.name]);
    const figure = add(byId("maps"), "figure", { "data-name": image.name });
    const caption = add(figure, "figcaption");
    add(caption, "span", {}, `${image.title} (${image.unit || "arbitrary units"})`);
    const output = add(caption, "output");
    const canvas = add(figure, "canvas", { class: "map", width: columns, height: rows });
    canvas.style.aspectRatio = (columns * slice.spacing[1]) / (rows * slice.spacing[0]);
    const level = (at) => Math.round(255 * Math.min(1, Math.max(0, (value(at) - low) / (high - low))));
    paint(canvas, palette, (at) => (pixels[at] === BLANK ? -1 : level(at)));
    paint(add(figure, "canvas", { class: "bar", width: 256, height: 1 }), palette, (at) => at);
    const ticks = add(figure, "div", { class: "ticks" });
    for (const share of [0, 0.5, 1]) add(ticks, "span", {}, short(low + share * (high - low)));
    readers.push((at) => {
      output.textContent = at < 0 ? "" : pixels[at] === BLANK ? "no signal" : `${short(value(at), 4)} ${image.unit}`;
    });
    canvas.onmousemove = (event) => {
      const box = canvas.getBoundingClientRect();
      const index = (offset, size, count) => Math.min(count - 1, Math.max(0, Math.floor((offset / size) * count)));
      const at = index(event.clientY - box.top, box.height, rows) * columns + index(event.clientX - box.left, box.width, columns);
      readers.forEach((read) => read(at));
    };
    canvas.onmouseleave = () => readers.forEach((read) => read(-1));
  }
}

// Each series runs evenly over `span`.
function plot(title, axis, span, series, logarithmic = false) {
  const figure = add(byId("plots"), "figure");
  add(figure, "figcaption", {}, title);
  const svg = add(figure, "svg", { viewBox: "0 0 320 215", role: "img", "aria-label": title });
  const scale = logarithmic ? (value) => Math.log10(Math.max(value, 1e-12)) : (value) => value;
  const all = Object.values(series).flat().map(scale);
  let low = all.reduce((a, b) => Math.min(a, b)), high = all.reduce((a, b) => Math.max(a, b));
  [low, high] = logarithmic ? [Math.floor(low), Math.ceil(high + 1e-9)] : [Math.min(low, 0), high || 1];
  const x = (share) => 48 + 264 * share, y = (value) => 180 - (158 * (value - low)) / (high - low);
  const steps = logarithmic ? high - low : 2;
  for (let step = 0; step <= steps; step++) {
    const value = low + (step / steps) * (high - low);
    add(svg, "line", { x1: x(0), x2: x(1), y1: y(value), y2: y(value), stroke: "#333" });
    add(svg, "text", { x: 44, y: y(value) + 4, "text-anchor": "end" }, logarithmic ? `1e${value}` : short(value, 2));
  }
  add(svg, "text", { x: x(0), y: 195 }, short(span[0]));
  add(svg, "text", { x: x(1), y: 195, "text-anchor": "end" }, short(span[1], 5));
  add(svg, "text", { x: x(0.5), y: 209, "text-anchor": "middle" }, axis);
  Object.entries(series).forEach(([name, values], number) => {
    const points = values.map((value, at) => `${x(at / (values.length - 1 || 1))},${y(scale(value))}`);
    add(svg, "polyline", { points: points.join(" "), fill: "none", stroke: COLOURS[number], "stroke-width": 1.3 });
    add(svg, "text", { x: 48 + 70 * number, y: 14, style: `fill: ${COLOURS[number]}` }, name);
  });
}

function showFit(entry) {
  const fit = entry?.fit, flips = record.sequence?.flip_deg;
  byId("plots").replaceChildren();
  if (flips) plot("Flip-angle train", "pulse", [1, flips.length], { degrees: flips });
  if (!fit) return fillTable("checks", {});
  const { course, histogram } = fit, deviation = histogram.noise_deviation;
  if (fit.iterations.length) {
    plot("Convergence", "iteration", [1, fit.iterations.length], { "cost over the energy of the data": fit.iterations.map((step) => step.cost) }, true);
  }
  const curves = { signal: course.signal, residual: course.residual };
  const histograms = { residual: histogram.density };
  if (deviation > 0) {
    curves.noise = [course.noise, course.noise];
    const [low, high] = histogram.range, count = histogram.density.length;
    const gaussian = (value) => Math.exp(-0.5 * (value / deviation) ** 2) / (deviation * Math.sqrt(2 * Math.PI));
    histograms.noise = histogram.density.map((_, at) => gaussian(low + ((at + 0.5) / count) * (high - low)));
  }
  plot("Signal and residual over time", "readout", [1, entry.readouts], curves, true);
  plot("Residual against noise", "real part, scaled", histogram.range, histograms);
  fillTable("checks", {
    "Residual over noise": fit.residual_over_noise === null ? "no noise" : short(fit.residual_over_noise),
    "Signal unexplained": percent(fit.unexplained),
    "Voxels at a bound": percent(fit.share_at_bound),
    Converged: `${fit.converged ? "yes" : "no"}, ${fit.iterations.length} iterations`,
    "Uncertainty of B1": fit.b1 ? percent(fit.b1.uncertainty) : "not fitted as a field",
    ...(fit.b1 && { "T2 moves with it by": percent(fit.b1.t2_shift), "T1 moves with it by": percent(fit.b1.t1_shift) }),
  });
}

function showSlice() {
  const slice = data.slices[byId("slice").value];
  showMaps(slice);
  showFit(record.slices?.find((entry) => entry.slice === slice.slice && entry.repeat === slice.repeat));
}

byId("header").textContent = Object.entries(data.header).map(([name, text]) => `${name}: ${text}`).join("  \u00b7  ");
for (const warning of record.warnings) add(byId("warnings"), "li", {}, warning);
if (!record.warnings.length) byId("warnings").replaceWith("None.");
data.slices.forEach((slice, at) => {
  add(byId("slice"), "option", { value: at }, `Slice ${slice.slice + 1}${slice.repeat ? `, repeat ${slice.repeat + 1}` : ""}`);
});
byId("slice").onchange = showSlice;
if (record.sequence) {
  const { type, pulses, duration_s, tr_ms, te_ms, rf_shape, rf_duration_ms } = record.sequence;
  const span = (values) => [...new Set([Math.min(...values), Math.max(...values)].map((value) => short(value, 4)))].join(" to ");
  fillTable("sequence", {
    Type: `${type}, from ${record.sequence_source}`,
    Length: `${pulses} pulses in ${short(duration_s)} s`,
    "TR, TE": `${span(tr_ms)} ms, ${span(te_ms)} ms`,
    "RF pulse": `${rf_shape}, ${rf_duration_ms} ms`,
    ...(record.axes && { Axes: record.axes }),
    "B1, B0": `${record.options.b1}, ${record.options.b0}`,
    Pipeline: `${record.pipeline}, mrstat ${record.mrstat_version}`,
  });
}
fillTable("timings", Object.fromEntries(Object.entries(record.seconds).map(([name, time]) => [name, time.toFixed(2)])));
showSlice();
