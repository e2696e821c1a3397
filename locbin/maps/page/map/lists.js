// The lists among the details.
const MOST_LISTED = 60;

function row(kind, name, value, dot) {
  return html("li", { class: kind }, ...(dot ? [dot] : []), html("span", {}, name), html("span", {}, value));
}

// In a long list, what matters most (the highest rank) is kept.
function showList(id, items, toRow, rank = () => 0) {
  const rest = items.length - MOST_LISTED;
  const kept = rest > 0 ? [...items].sort((a, b) => rank(b) - rank(a)).slice(0, MOST_LISTED) : items;
  show(id, [...kept.map(toRow), ...(rest > 0 ? [row("idle", `and ${rest} more`, "")] : [])]);
}

// Of a doubtful answer, the least sure part is shown: a place at 100% would not say why it is doubted.
function confidence({ status, probability, count_probability: ofCount }) {
  if (status === "ok") return percent(probability);
  if (status === "ambiguous" && (ofCount ?? 1) < probability) return `count ${percent(ofCount)} sure`;
  return `${status}, ${percent(probability)}`;
}

function listTargets(state) {
  const targets = [...state.targets].sort((a, b) => (a.track ?? 0) - (b.track ?? 0));
  showList("target-list", targets, (target) => {
    const dot = html("i", { class: "dot" });
    dot.style.background = colourOf(target);
    const place = titled(target.cell) + (site.floors.length > 1 ? `, ${titleOf(floorOf(target))}` : "");
    return row("", nameOf(target, state) ? `${nameOf(target, state)}: ${place}` : place, confidence(target), dot);
  });
  if (!targets.length) show("target-list", [row("idle", "nobody", "")]);
}

function listCounts(names, counts) {
  const countIn = (name) => lookUp(counts, name) ?? 0;
  byId("rooms").hidden = !names.length;
  showList("room-list", names, (name) => row(countIn(name) ? "" : "idle", titled(name), String(countIn(name))), countIn);
}

function listSensors(state) {
  const names = new Set([...site.sensors.map((sensor) => sensor.name), ...Object.keys(state.levels)]);
  const sensors = [...names].map((name) => ({ name, ...healthOf(name, state) }));
  const toRow = ({ kind, name, text }) => row(kind, name, text, html("i", { class: "dot" }));
  showList("sensor-list", sensors, toRow, ({ kind }) => ["idle", "sound", "fault"].indexOf(kind));
}

function listInput({ counts, notes }) {
  byId("input").hidden = false;
  const shown = Object.entries(counts).filter(([name, number]) => number || name === "messages");
  show("input-list", [
    ...shown.map(([name, number]) => row("", name.replaceAll("_", " "), number.toLocaleString("en"))),
    ...notes.map((note) => row("idle", note, "")),
  ]);
}
