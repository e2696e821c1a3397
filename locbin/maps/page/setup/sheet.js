// The floor that is being edited, as it is drawn. The sheet's metres run right and down from near the site.
const SNAP_PIXELS = 12, FINGER_PIXELS = 22, EMPTY_M = [14, 10], MOST_GRID_LINES = 150;
// Browsers draw in single precision, so a site this far from its origin gets another.
const FAR_M = 1000;
const DRAWN = ["pictures", "rooms", "walls", "no_go", "sensors"];
const sheet = { flip: [1, -1], origin: [0, 0], floorNumber: 0, shownPictures: "" };

const toSheet = (point) => minus(point, sheet.origin).map((metres, axis) => sheet.flip[axis] * metres);
const toMetres = (at) => plus(sheet.origin, at.map((metres, axis) => sheet.flip[axis] * metres));
const pixels = (number) => number / view.scale;
const lineThrough = (points) => `M${points.map((point) => toSheet(point).join(" ")).join("L")}`;
const outline = (area) => [cornersOf(area), ...(area.holes ?? [])].map((ring) => `${lineThrough(ring)}Z`).join("");
const dotAt = (point, r, kind = "") => pin(toSheet(point), kind, svg("circle", { r }));

const floorName = () => String((plan.floors[sheet.floorNumber] ?? plan.floors[0]).name);
const floorTitle = (floor) => floor.title || `floor ${floor.name}`.trim();
const isOnFloor = (entry) => String(entry.floor ?? plan.floors[0].name) === floorName();
const onFloor = (list) => plan[list].filter(isOnFloor);
// What a new entry says of its floor.
const thisFloor = () => (floorName() ? { floor: floorName() } : {});

function pointsOf(entry) {
  if (entry.anchors) return pictureCorners(entry);
  return entry.points ?? ("x" in entry ? [[entry.x, entry.y]] : cornersOf(entry));
}

function startSheet({ x_leftwards: leftwards, y_downwards: downwards }) {
  sheet.flip = [leftwards ? -1 : 1, downwards ? 1 : -1];
  const [first = [0, 0]] = DRAWN.flatMap((list) => plan[list]).flatMap(pointsOf);
  sheet.origin = Math.hypot(...first) > FAR_M ? first.map(Math.round) : [0, 0];
  view.bounds = () => {
    const everything = DRAWN.flatMap((list) => plan[list]).flatMap(pointsOf);
    const points = (everything.length > 1 ? everything : [[0, 0], EMPTY_M]).map(toSheet);
    const [low, high] = [Math.min, Math.max].map((end) => [0, 1].map((axis) => end(...points.map((at) => at[axis]))));
    const margin = 0.06 * Math.max(...minus(high, low), 1);
    return [...minus(low, [margin, margin]), ...plus(minus(high, low), [2 * margin, 2 * margin])];
  };
  view.onChange = drawGrid;
}

// Squares of a metre, or of ten where those would be too many.
function drawGrid() {
  const { width, height } = byId("map").getBoundingClientRect();
  const low = times([-view.x, -view.y], pixels(1)), high = plus(low, times([width, height], pixels(1)));
  const step = 10 ** Math.max(Math.ceil(Math.log10(pixels(Math.max(width, height)) / MOST_GRID_LINES)), 0);
  let d = "";
  for (let x = Math.ceil(low[0] / step) * step; x < high[0]; x += step) d += `M${x} ${low[1]}V${high[1]}`;
  for (let y = Math.ceil(low[1] / step) * step; y < high[1]; y += step) d += `M${low[0]} ${y}H${high[0]}`;
  show("grid", [svg("path", { d })]);
}

// An image is made anew only when it is another, as decoding one takes long.
function drawPictures() {
  const pictures = onFloor("pictures"), files = JSON.stringify(pictures.map(({ file }) => file));
  if (files !== sheet.shownPictures) show("pictures", pictures.map(({ file }) => svg("image", images.get(file))));
  sheet.shownPictures = files;
  pictures.forEach((picture, i) => {
    const [origin, right, down] = [[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5]].map((pixel) => toSheet(pixelAt(picture, pixel)));
    byId("pictures").children[i].setAttribute("transform", `matrix(${[...minus(right, origin), ...minus(down, origin), ...origin]})`);
  });
}

// `chosen` is the room or the sensor that is being worked on, and `work` what the step adds to the drawing.
function drawSheet(chosen, work) {
  const rooms = onFloor("rooms"), kindOf = (entry) => (entry === chosen ? "chosen" : "");
  drawPictures();
  show("fixed", [
    ...plan.rooms.filter((room) => !isOnFloor(room)).map((room) => svg("path", { d: outline(room), class: "elsewhere" })),
    ...onFloor("no_go").map((area) => svg("path", { d: outline(area) })),
    ...onFloor("walls").map((wall) => svg("path", { d: lineThrough(wall.points), "stroke-width": 2 })),
  ]);
  show("rooms", [
    ...rooms.map((room) => svg("path", { d: outline(room), class: kindOf(room) })),
    ...rooms.map((room) => pin(toSheet(middleOf(cornersOf(room))), "", svg("text", { y: 4 }, String(room.name ?? "")))),
  ]);
  show("doors", [...rooms, ...onFloor("walls")].flatMap((entry) => entry.doors ?? []).map((door) => dotAt(door, 6)));
  show("sensors", onFloor("sensors").map((sensor) => {
    const parts = [svg("path", { d: SENSOR_SHAPE, transform: "scale(1.3)" }), svg("text", { y: 21 }, String(sensor.name))];
    return pin(toSheet([sensor.x, sensor.y]), `sensor ${kindOf(sensor)}`, ...parts);
  }));
  show("work", work);
}

// A line through these points, with the length of each stretch.
function measuredLine(points, hasLengths = true) {
  const lengthOf = ([from, to]) => pin(toSheet(halfway(from, to)), "", svg("text", { y: -8 }, `${distance(from, to).toFixed(1)} m`));
  const lengths = hasLengths ? edgesOf(points).slice(0, -1).map(lengthOf) : [];
  return points.length ? [svg("path", { d: lineThrough(points) }), ...points.map((point) => dotAt(point, 6)), ...lengths] : [];
}

// A field is left alone while someone types in it.
function fill(id, value) {
  if (document.activeElement !== byId(id)) byId(id).value = value;
}

function offerButton(id, isShown, isPressed) {
  byId(id).hidden = !isShown;
  if (isPressed !== undefined) byId(id).setAttribute("aria-pressed", isPressed);
}

// 3,5 is 3.5, as it is typed in half the world.
const typedNumber = (text) => (text.trim() ? Number(text.replace(",", ".").replace(/\s*(m|min)\s*$/i, "")) : NaN);
