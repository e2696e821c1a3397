// The floor that is shown, and one moment on it.
const TRAIL_MOMENTS = 30, MOST_TARGET_LABELS = 60, MOST_LETTERS = 20, PIXELS_PER_LETTER = 6.5;
const FAN_PIXELS = 7, RADIUS_TINT = 0.1, TOTAL_TINT = 0.4;
const cellsByName = new Map(site.cells.map((cell) => [cell.name, cell]));
let floor = site.floors[0], floorIsChosen = false, roomLabels = [], sensorPins = [];

const onSheet = (target) => [target.x, target.y].map((metres, i) => site.flip[i] * (metres - site.origin[i]));
const isHere = (target) => target.x !== null && floorOf(target) === floor.name;

function drawFloor() {
  const cells = site.cells.filter((cell) => cell.at && cell.floor === floor.name);
  show("ground", groundOf(floor));
  show("cells", cells.map((cell) => svg("path", { d: cell.d, "data-cell": cell.name }, tooltip(cell.name))));
  show("building", buildingOf(floor));
  roomLabels = floor.rooms.map((room) => {
    const placing = { y: room.hangs ? 17 : 4, transform: `rotate(${room.upright ? -90 : 0})` };
    return [room, pin(room.at, "room", svg("text", placing, room.name))];
  });
  sensorPins = site.sensors.filter((sensor) => sensor.at && [floor.name, ""].includes(sensor.floor)).map((sensor) => {
    const shape = svg("path", { d: SENSOR_SHAPE }, tooltip(sensor.name));
    return [sensor, pin(sensor.at, "sensor", shape, svg("text", {}, sensor.name))];
  });
  show("labels", [...roomLabels, ...sensorPins].map(([, node]) => node));
  arrangeLabels();
}

// A room's name must fit the room. Targets' names matter more than sensors'.
function arrangeLabels() {
  for (const [room, node] of roomLabels) {
    node.classList.toggle("crowded", room.span * view.scale < 0.8 * PIXELS_PER_LETTER * room.name.length);
  }
  const { left, top } = byId("map").getBoundingClientRect();
  const dots = dotsHere().map(({ at }) => around(left + view.x + view.scale * at[0], top + view.y + view.scale * at[1]));
  const all = (selector) => [...byId("world").querySelectorAll(selector)];
  const marks = all(".sensor path, .target circle").map((mark) => mark.getBoundingClientRect());
  const outlines = [...byId("building").children].slice(0, roomLabels.length);
  // A target's name leaves its room only if it finds no place there.
  const inItsRoomFirst = (box) => {
    const outline = outlines.find((each) => within(each, new DOMRect(box.left + box.width / 2, box.top + box.height / 2), [[0, 0]]).length);
    return [...(outline ? within(outline, box, besideItsMark(box)) : []), ...besideItsMark(box)];
  };
  placeLabels([...dots, ...marks], [
    ...roomLabels.flatMap(([, node], i) => (node.matches(".crowded") ? [] : [[node.querySelector("text"), (box) => within(outlines[i], box, ROOM_SHIFTS)]])),
    ...all(".target text").map((text) => [text, inItsRoomFirst]),
    ...all(".sensor text").map((text) => [text, besideItsMark]),
  ]);
}

const isTapping = () => document.body.classList.contains("tapping");
const dotsHere = () => (isTapping() ? site.cells.filter((cell) => cell.at && cell.floor === floor.name) : []);

// One path holds all the dots to stand on, as there may be thousands.
function drawDots() {
  const d = dotsHere().map(({ at }) => `M${at.join(" ")}h0`).join("");
  if (byId("dots").firstChild?.getAttribute("d") === d) return;
  show("dots", [svg("path", { d })]);
}

// Each share is from 0 to 1. A square root shows a rival of a few per cent.
function drawShading(shares) {
  show("shading", shares.flatMap(([name, share]) => {
    const cell = cellsByName.get(name);
    return cell?.floor === floor.name ? [svg("path", { d: cell.d, opacity: 0.85 * Math.sqrt(share) })] : [];
  }));
}

function drawSensors(state) {
  for (const [sensor, node] of sensorPins) node.setAttribute("class", `sensor ${healthOf(sensor.name, state).kind}`);
}

// `history` ends with the moment to draw.
function drawMoment(history) {
  const state = history.at(-1), targets = state.targets.filter(isHere);
  const shows = (layer) => showsDetails() && byId(`show-${layer}`).checked;
  drawShading(shows("shading") ? Object.entries(state.probability) : []);
  show("detected", showsDetails() ? targets.map((target) => svg("path", { d: cellsByName.get(target.cell).d })) : []);
  show("radii", shows("radii") ? targets.filter((target) => target.radius).map(circleOf) : []);
  show("trails", shows("trails") ? trailsOf(targets, history) : []);
  show("targets", targets.map((target, i) => {
    const name = nameOf(target, state), colour = colourOf(target);
    // Dots on one spot are fanned out, so that each shows.
    const beneath = targets.slice(0, i).filter(({ x, y }) => Math.hypot(x - target.x, y - target.y) * view.scale < FAN_PIXELS);
    const dot = svg("circle", { r: 8, cx: FAN_PIXELS * Math.min(beneath.length, 3), fill: colour, stroke: colour }, tooltip(`${name}: ${whereIs(target)}`));
    const label = name.length > MOST_LETTERS ? `${name.slice(0, MOST_LETTERS - 1)}…` : name;
    return pin(onSheet(target), `target ${target.status}`, dot, svg("text", {}, targets.length <= MOST_TARGET_LABELS ? label : ""));
  }));
}

// Many circles share a total tint, or they would hide the plan.
function circleOf(target, _, all) {
  const [cx, cy] = onSheet(target), colour = colourOf(target);
  return svg("circle", { cx, cy, r: target.radius, fill: colour, stroke: colour, "fill-opacity": Math.min(RADIUS_TINT, TOTAL_TINT / all.length) });
}

function trailsOf(targets, history) {
  const trails = new Map(targets.filter((target) => target.track).map((target) => [target.track, [target, []]]));
  for (const target of history.flatMap((state) => state.targets)) {
    const points = trails.get(target.track)?.[1];
    if (points && isHere(target)) points.push(onSheet(target).join(" "));
    else points?.splice(0);
  }
  return [...trails.values()].map(([target, points]) => svg("path", { d: `M${points.join("L")}`, stroke: colourOf(target) }));
}

function startFloors(redraw) {
  view.bounds = () => [0, 0, ...site.size];
  view.onChange = arrangeLabels;
  byId("show-shading").onchange = byId("show-radii").onchange = byId("show-trails").onchange = redraw;
  show("floors", site.floors.length < 2 ? [] : site.floors.map((other) => {
    const button = html("button");
    button.onclick = () => {
      floor = other;
      floorIsChosen = true;
      drawFloor();
      redraw();
    };
    return button;
  }));
  drawFloor();
}

// Until the user picks a floor, an empty one gives way to one with somebody on it.
function followTargets(targets) {
  if (floorIsChosen || !targets.length || targets.some(isHere)) return;
  floor = site.floors.find((other) => other.name === floorOf(targets[0])) ?? floor;
  drawFloor();
}

function labelFloors(targets) {
  [...byId("floors").children].forEach((button, i) => {
    const { name, title } = site.floors[i], number = targets.filter((target) => floorOf(target) === name).length;
    const label = `${title}${number ? ` (${number})` : ""}`;
    if (button.textContent !== label) button.textContent = label;
    button.setAttribute("aria-pressed", name === floor.name);
  });
}
