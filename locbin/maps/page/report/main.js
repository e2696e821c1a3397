// A report. Its data is described in report_data.py.
const report = JSON.parse(byId("data").textContent), { site, targets, rooms, days } = report;
const COLUMNS = 600, MOST_ROOMS = 40, MOST_LINES = 300, MOST_STAYS = 2000, DAY_S = 86400;

const offsetAt = (time) => (report.offsets.findLast(([from]) => from <= time) ?? report.offsets[0])[1];
const wallClock = (time) => new Date(1000 * Math.round(time + offsetAt(time))).toISOString().slice(0, 19).split("T");
const dateAt = (time) => (report.zone ? wallClock(time)[0] : `day ${Math.floor(time / DAY_S) + 1}`);
const clockAt = (time, isFine) => wallClock(time)[1].slice(0, isFine ? 8 : 5);
const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);
const largest = (numbers) => numbers.reduce((most, number) => Math.max(most, number), 0);

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.get(keyOf(item))?.push(item) ?? groups.set(keyOf(item), [item]);
  return groups;
}

// By room, the longest first: its number, its pieces and their seconds.
const byRoom = (pieces) => [...grouped(pieces, ({ room }) => room)]
  .map(([room, own]) => ({ room, own, seconds: total(own.map(({ from, to }) => to - from)) }))
  .sort((a, b) => b.seconds - a.seconds);

function selection() {
  const day = byId("day").selectedIndex - 1, target = byId("target").selectedIndex - 1;
  const [start, end] = day < 0 ? report.period : days[day];
  const cut = (from, to) => ({ from: Math.max(from, start), to: Math.min(to, end) });
  const pieces = report.pieces
    .filter(([own, , from, to]) => (target < 0 || own === target) && (from < end || from === to) && from <= end && to >= start)
    .map(([own, room, from, to]) => ({ target: own, room, ...cut(from, to) }));
  const isLong = day < 0 && days.length > 1, isFine = end - start < DAY_S / 12;
  const textAt = (time) => (isLong ? `${dateAt(time)} ` : "") + clockAt(time, isFine);
  const unknown = report.unknown.filter(([from, to]) => from < end && to > start).map(([from, to]) => (
    { ...cut(from, to), label: "", title: `locbin was not listening, ${textAt(from)} to ${textAt(to)}` }));
  const spent = report.spent.filter(([own, ownDay]) => (target < 0 || own === target) && (day < 0 || ownDay === day));
  return { period: [start, end], pieces, unknown, spent, textAt, isOneTarget: target >= 0 };
}

function axisRow(period) {
  const textAt = (time, step) => (step >= DAY_S || (days.length > 1 && clockAt(time, true) === "00:00:00") ? dateAt(time) : clockAt(time, step < 60));
  return [html("span"), timeAxis(period, offsetAt, textAt, Math.min(innerWidth, 1200) / 110), html("span")];
}

const remarkRow = (text) => [html("span"), html("span", { class: "note" }, text), html("span")];

function nameButton(target) {
  const button = html("button", { title: targets[target] }, targets[target]);
  button.onclick = () => {
    byId("target").selectedIndex = target + 1;
    draw();
    byId("timelines").scrollIntoView({ block: "center" });
  };
  return button;
}

// A line for each target, and a remark on any that are too many to show.
function targetRows(pieces, rowOf) {
  const all = [...grouped(pieces, ({ target }) => target)], rest = all.length - MOST_LINES;
  const rows = all.slice(0, MOST_LINES).map(([target, own], i) => rowOf(nameButton(target), own, i));
  return [...rows.flat(), ...(rest > 0 ? remarkRow(`Choose any of the other ${rest} at the top.`) : [])];
}

function drawTimelines({ period, pieces, unknown, textAt }) {
  const swatch = (room) => Object.assign(html("i"), { style: `background: ${roomColour(room)}` });
  show("legend", byRoom(pieces).slice(0, MOST_ROOMS).sort((a, b) => a.room - b.room).map(({ room }) => html("li", {}, swatch(room), rooms[room])));
  byId("unknown-note").hidden = !unknown.length;
  show("timelines", targetRows(pieces, (name, own, i) => {
    const bars = own.map(({ room, from, to }) => (
      { from, to, label: rooms[room], colour: roomColour(room), title: `${rooms[room]}, ${textAt(from)} to ${textAt(to)}` }));
    const line = timeline([...bars, ...unknown].sort((a, b) => a.from - b.from), period);
    return [...(i % 20 ? [] : axisRow(period)), name, line, html("span")];
  }));
}

function listStays({ pieces, textAt, isOneTarget }) {
  byId("stays-part").hidden = !isOneTarget;
  const cells = ({ room, from, to }) => [textAt(from), textAt(to), rooms[room], lasting(to - from)];
  const rows = isOneTarget ? pieces.slice(0, MOST_STAYS).map(cells) : [];
  if (isOneTarget && pieces.length > MOST_STAYS) rows.push(["Choose a day to see the rest."]);
  show("stays", rows.map((texts) => html("tr", {}, ...texts.map((text) => html("td", {}, text)))));
}

function drawTotals({ pieces, isOneTarget }) {
  if (isOneTarget) {
    return show("totals", byRoom(pieces).flatMap(({ room, seconds }, _, [first]) => {
      const bar = { from: 0, to: seconds, label: "", title: rooms[room], colour: roomColour(room) };
      return [html("span", {}, rooms[room]), timeline([bar], [0, first.seconds]), html("span", {}, lasting(seconds))];
    }));
  }
  const longest = largest([...grouped(pieces, ({ target }) => target).values()].map((own) => total(own.map(({ from, to }) => to - from))));
  show("totals", targetRows(pieces, (name, own) => {
    let sum = 0;
    const bars = byRoom(own).map(({ room, seconds }) => {
      const label = `${rooms[room]}: ${lasting(seconds)}`;
      return { from: sum, to: (sum += seconds), label, title: label, colour: roomColour(room) };
    });
    return [name, timeline(bars, [0, longest]), html("span", {}, lasting(sum))];
  }));
}

// The most targets that were there at once, within each of the chart's columns.
function peaks(pieces, [start, end]) {
  const changes = pieces.flatMap(({ from, to }) => (to > from ? [[from, 1], [to, -1]] : [])).sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const columns = Array(COLUMNS).fill(0), at = (time) => (COLUMNS * (time - start)) / (end - start || 1);
  let count = 0;
  changes.forEach(([time, step], i) => {
    count += step;
    const next = changes[i + 1]?.[0] ?? time;
    for (let column = Math.floor(at(time)); next > time && column < Math.min(at(next), COLUMNS); column++) columns[column] = Math.max(columns[column], count);
  });
  return columns;
}

function drawOccupancy({ period, pieces, unknown }) {
  const all = byRoom(pieces), shown = all.slice(0, MOST_ROOMS).sort((a, b) => a.room - b.room);
  const counts = shown.map(({ own }) => peaks(own, period)), most = Math.max(largest(counts.map(largest)), 1);
  byId("occupancy-note").textContent = `The number of targets in each room over time. A bar of full height stands for ${most}.`
    + (all.length > shown.length ? ` These are the ${shown.length} rooms of ${all.length} in which most time was spent.` : "");
  show("occupancy", shown.flatMap(({ room }, i) => {
    const line = timeline(unknown, period), d = `M0 ${most}${counts[i].map((count) => `V${most - count}h1`).join("")}V${most}Z`;
    line.append(svg("svg", { viewBox: `0 0 ${COLUMNS} ${most}`, preserveAspectRatio: "none" }, svg("path", { d })));
    const name = html("span", { title: rooms[room] }, rooms[room]);
    return [...(i % 15 ? [] : axisRow(period)), name, line, html("span", {}, `up to ${largest(counts[i])}`)];
  }));
}

// A room's name is written only if it fits the room, and overprints no other.
function roomNames(floor, letter) {
  const taken = [];
  return floor.rooms.flatMap(({ name, at: [x, top], hangs, upright, span }) => {
    const size = Math.min(letter, span / (0.6 * name.length)), y = top + (hangs ? 1.3 : 0.35) * size, half = 0.3 * size * name.length;
    const isFree = taken.every((other) => Math.abs(other.y - y) > size || Math.abs(other.x - x) > half + other.half);
    if (size < 0.65 * letter || !isFree) return [];
    taken.push({ x, y, half });
    return [svg("text", { "font-size": size, transform: `translate(${x} ${y}) rotate(${upright ? -90 : 0})` }, name)];
  });
}

function drawMaps({ spent }) {
  byId("maps-part").hidden = !report.spent.length;
  if (!report.spent.length) return;
  const squares = [...grouped(spent, ([, , ...place]) => place.slice(0, 3).join()).values()].map((own) => (
    { floor: own[0][2], column: own[0][3], row: own[0][4], seconds: total(own.map((each) => each[5])) }));
  const most = largest(squares.map(({ seconds }) => seconds)), [width, height] = site.size, side = report.square_m;
  byId("map-note").textContent = `The darker a square of ${side} m, the more time was spent there. The darkest has ${lasting(most)}, summed over the targets.`;
  const letter = 12 * Math.max(width / byId("maps").clientWidth, height / (0.7 * innerHeight)), metres = 10 ** Math.floor(Math.log10(width / 2));
  show("maps", site.floors.map((floor, number) => {
    const heat = squares.filter((square) => square.floor === number).map(({ column, row, seconds }) => svg(
      "rect", { x: column * side, y: row * side, width: side, height: side, opacity: 0.9 * Math.sqrt(seconds / (most || 1)) }, tooltip(lasting(seconds))));
    const ruler = [svg("path", { class: "ruler", d: `M${letter} ${height + 1.5 * letter}h${metres}` }),
      svg("text", { x: letter + metres / 2, y: height + letter, "font-size": letter }, `${metres} m`)];
    const map = svg("svg", { viewBox: `0 0 ${width} ${height + 2 * letter}`, role: "img", "aria-label": "Where time was spent" },
      svg("g", { class: "ground" }, ...groundOf(floor)), svg("g", { class: "heat" }, ...heat),
      svg("g", { class: "building" }, ...buildingOf(floor)), ...roomNames(floor, letter), ...ruler);
    return html("div", {}, ...(site.floors.length > 1 ? [html("h3", {}, floor.title)] : []), map);
  }));
}

function draw() {
  const chosen = selection(), [start, end] = chosen.period, seen = new Set(chosen.pieces.map(({ target }) => target)).size;
  const when = (time) => (report.zone ? `${dateAt(time)} ` : "") + clockAt(time, end - start < DAY_S / 12);
  const period = report.zone ? `${when(start)} to ${when(end)}, ${report.zone}` : `${lasting(end - start)} of a recording with no date`;
  byId("summary").textContent = `${counted(seen, "target")} · ${period}`;
  for (const part of [drawMaps, drawTimelines, listStays, drawTotals, drawOccupancy]) part(chosen);
}

if (site.name) document.title = byId("title").textContent = `${site.name}: where time was spent`;
show("day", ["all days", ...days.map(([start]) => dateAt(start))].map((text) => html("option", {}, text)));
show("target", ["all targets", ...targets].map((text) => html("option", {}, text)));
byId("day").hidden = days.length < 2;
byId("day").onchange = byId("target").onchange = draw;
draw();
