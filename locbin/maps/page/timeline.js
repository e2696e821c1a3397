// Time as a line of rooms, for the live page and for a report.
const GOLDEN_ANGLE = 137.508, MOST_BARS = 1200;
const TICK_STEPS_S = [1, 5, 15, 60, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2419200];

// Rooms that follow each other in a list get hues that are far apart. All are light enough to write on.
const roomColour = (number) => `hsl(${(200 + number * GOLDEN_ANGLE) % 360} ${number % 2 ? 52 : 66}% ${[76, 84, 68][number % 3]}%)`;

function lasting(seconds) {
  const minutes = Math.round(seconds / 60), hours = Math.floor(minutes / 60);
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  return hours < 100 && minutes % 60 ? `${hours} h ${minutes % 60} min` : `${Math.round(minutes / 60).toLocaleString("en")} h`;
}

function placed(node, [start, end], from, to = from) {
  const share = (seconds) => `${(100 * seconds) / (end - start || 1)}%`;
  node.style.left = share(from - start);
  if (to > from) node.style.width = share(to - from);
  return node;
}

// `bars` are in order, each { from, to, label, colour, title }. Those too thin to see give way to the one before.
function timeline(bars, period) {
  const finest = (period[1] - period[0]) / MOST_BARS, nodes = [];
  let drawnTo = -Infinity;
  for (const { from, to, label, colour, title } of bars) {
    if (to < drawnTo + finest && to - from < finest) continue;
    drawnTo = to;
    const isRoomy = to - from > 0.008 * (period[1] - period[0]) * Math.min(label.length, 6);
    const bar = placed(html("span", { class: colour ? "" : "unknown", title }, isRoomy ? label : ""), period, from, to);
    if (colour) bar.style.background = colour;
    nodes.push(bar);
  }
  return html("div", { class: "line" }, ...nodes);
}

// `offsetAt` gives the seconds by which the clock on the wall is ahead of UTC.
function timeAxis(period, offsetAt, textAt, most) {
  const [start, end] = period, step = TICK_STEPS_S.find((each) => (end - start) / each <= most) ?? (end - start) / most;
  const ticks = [];
  for (let wall = Math.ceil((start + offsetAt(start)) / step) * step; wall - offsetAt(wall) < end - step / 4; wall += step) {
    const time = wall - offsetAt(wall - offsetAt(wall));
    if (time >= start) ticks.push(placed(html("span", {}, textAt(time, step)), period, time));
  }
  return html("div", { class: "axis" }, ...ticks);
}
