// Filling the page.

// The gravest come first. Those of one kind, as from slice to slice, are folded under the first.
function showFindings() {
  const levels = ["bad", "doubtful", "warning", "note"];
  const groups = new Map();
  for (const finding of [...data.findings].sort((a, b) => levels.indexOf(a.level) - levels.indexOf(b.level))) {
    const kind = String([finding.code, finding.level, finding.slices.length ? finding.figures.cause : finding.text]);
    groups.set(kind, [...(groups.get(kind) ?? []), finding]);
  }
  for (const [{ level, text }, ...others] of groups.values()) {
    const item = add(byId(level === "note" ? "notes" : "warnings"), "li", { class: level }, text);
    if (!others.length) continue;
    const folded = add(item, "details");
    add(folded, "summary", {}, `${others.length} more like it`);
    for (const other of others) add(folded, "div", {}, other.text);
  }
  if (!byId("warnings").children.length) byId("warnings").replaceWith("None.");
  byId("notes-title").hidden = !byId("notes").children.length;
}

function showRecord(record) {
  fillTable("timings", Object.entries(record.seconds).map(([name, time]) => [name, time.toFixed(2)]));
  if (!record.sequence) return;
  const { type, pulses, duration_s, tr_ms, te_ms, rf_shape, rf_duration_ms } = record.sequence;
  const span = (values) => [...new Set([Math.min, Math.max].map((end) => short(values.reduce((a, b) => end(a, b)), 4)))].join(" to ");
  const echoes = record.slices?.find((slice) => slice.echoes)?.echoes;
  fillTable("sequence", Object.entries({
    Type: `${type}, from ${record.sequence_source}`,
    Length: `${pulses} pulses in ${short(duration_s)} s`,
    "TR, TE": `${span(tr_ms)} ms, ${span(echoes?.te_ms ?? te_ms)} ms`,
    "RF pulse": `${rf_shape}, ${rf_duration_ms} ms`,
    ...(record.axes && { Axes: record.axes }),
    "B1, B0": `${record.options.b1}, ${echoes ? "from the echoes" : record.options.b0}`,
    Pipeline: `${record.pipeline}, mrstat ${record.mrstat_version}`,
    Reconstructed: record.date.replace("T", " "),
  }));
}

function showLosses() {
  const kept = Math.max(...data.stacks.map(({ strides }) => strides.reduce((a, b) => a * b)));
  const thinned = kept > 1 ? `, and only one voxel in ${kept} is shown` : "";
  byId("losses").textContent = `To keep this file small, values are rounded by about ${percent(data.precision / 2)}${thinned}. The DICOM and NIfTI files are complete.`;
  byId("losses").hidden = !data.coarse;
}

const planeName = ([slice, repeat], name = `Slice ${slice + 1}`) => (repeat ? `${name}, repeat ${repeat + 1}` : name);

async function start() {
  byId("header").textContent = Object.entries(data.header).map(([name, text]) => `${name}: ${text}`).join("  \u00b7  ");
  showFindings();
  showLosses();
  const record = JSON.parse(new TextDecoder().decode(await inflated(data.record)));
  showRecord(record);
  const viewer = new Viewer((plane) => {
    byId("fitted").textContent = plane ? planeName(plane) : "";
    showFit(record, record.slices?.find((entry) => String([entry.planes && plane ? plane[0] : entry.slice, entry.repeat]) === String(plane)));
  });
  for (const [name, { label }] of Object.entries(data.maps)) add(byId("shown"), "option", { value: name }, label);
  const choice = byId("slice");
  for (const { planes, views } of data.stacks) add(choice, "option", {}, planeName(planes.find(Boolean), views.length > 1 ? "Volume" : undefined));
  choice.hidden = data.stacks.length < 2;
  choice.onchange = async () => {
    const chosen = choice.selectedIndex;
    byId("viewer").setAttribute("aria-busy", true);
    const stack = await Stack.unpack(data.stacks[chosen]);
    if (chosen !== choice.selectedIndex) return;
    showTissues(stack, record.tissues?.find(({ repeat }) => repeat === stack.planes.find(Boolean)[1]));
    viewer.show(stack);
  };
  await choice.onchange();
}

start().catch((error) => {
  byId("maps").textContent = `The maps cannot be shown (${error}). Try a newer browser, or open maps.png.`;
  throw error;
});
