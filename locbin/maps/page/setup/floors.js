// The first step: floors, their pictures, and one known length.
const MOST_PICTURE_BYTES = 20 * 2 ** 20, UNMEASURED_M = 12, STOREY_M = 3;

const unmeasured = () => onFloor("pictures").filter((picture) => picture._is_unmeasured);
const lowerLeftOf = (picture) => pictureCorners(picture)[3];
const allOnFloor = () => DRAWN.flatMap(onFloor);

const floorsStep = {
  tool: "",
  ends: [],

  isMeasuring() {
    return this.tool === "measure" || unmeasured().length > 0;
  },

  start() {
    const toggle = (tool) => () => {
      this.reset(this.tool === tool ? "" : tool);
      draft.onChange();
    };
    byId("measure").onclick = toggle("measure");
    byId("move-picture").onclick = toggle("move");
    byId("move-floor").onclick = toggle("move all");
    byId("choose-picture").onclick = () => byId("picture-file").click();
    byId("picture-file").onchange = ({ target }) => target.files[0] && takePicture(target.files[0]).finally(() => (target.value = ""));
    byId("remove-picture").onclick = () => change(() => (plan.pictures = plan.pictures.filter((picture) => !isOnFloor(picture))));
    byId("floor-title").onchange = ({ target }) => change(() => (plan.floors[sheet.floorNumber].title = target.value.trim() || undefined));
    byId("add-above").onclick = () => addFloor(1);
    byId("add-below").onclick = () => addFloor(-1);
    byId("remove-floor").onclick = () => change(() => plan.floors.splice(sheet.floorNumber, 1));
    byId("length-form").onsubmit = (event) => {
      event.preventDefault();
      this.setLength(typedNumber(byId("length").value) * byId("unit").value);
    };
  },

  reset(tool = "") {
    this.tool = tool;
    this.ends = [];
  },

  tap(point) {
    if (!this.isMeasuring()) return;
    const corner = nearest(onFloor("rooms").flatMap(cornersOf), point, pixels(SNAP_PIXELS));
    this.ends = [...(this.ends.length === 1 ? this.ends : []), (!unmeasured().length && corner) || point];
  },

  grab(start) {
    if (!this.tool.startsWith("move")) return null;
    const moved = () => (this.tool === "move" ? onFloor("pictures") : allOnFloor());
    return (point) => moved().forEach((entry) => moveEntry(entry, (at) => plus(at, minus(point, start))));
  },

  // A new picture is scaled alone. Later, all that was traced on it goes along.
  setLength(metres) {
    const factor = metres / distance(...this.ends);
    if (!(factor > 0 && factor < Infinity)) return remark("Type the length as a number, and tap two different points.");
    this.reset();
    byId("length").value = "";
    change(() => {
      const scaled = unmeasured().length ? unmeasured() : allOnFloor();
      const still = unmeasured().length ? lowerLeftOf(scaled[0]) : sheet.origin;
      for (const entry of scaled) {
        moveEntry(entry, (at) => plus(still, times(minus(at, still), factor)));
        delete entry._is_unmeasured;
      }
    });
    fitView();
  },

  instruction() {
    if (this.isMeasuring()) return this.ends.length < 2 ? "Tap both ends of something whose length you know, such as a long wall." : "How long is that?";
    if (this.tool === "move") return "Drag the picture until it lies right. The dashed rooms are those of other floors.";
    if (this.tool === "move all") return "Drag the floor, with all that is on it, until it lies over the dashed rooms of the others.";
    const [picture] = onFloor("pictures");
    const width = picture && Math.round(distance(...pictureCorners(picture).slice(0, 2)));
    if (picture) return `The picture is ${width} m wide. ${plan.rooms.length ? "Move it if it lies beside the rooms, and go" : "Go"} on to Rooms.`;
    return "Choose a picture of this floor. With none, go on to Rooms, and draw on squares of a metre.";
  },

  show() {
    const hasPicture = onFloor("pictures").length > 0;
    byId("length-form").hidden = !(this.isMeasuring() && this.ends.length === 2);
    offerButton("measure", allOnFloor().length && !unmeasured().length, this.tool === "measure");
    offerButton("move-picture", hasPicture && !unmeasured().length, this.tool === "move");
    offerButton("move-floor", plan.floors.length > 1 && allOnFloor().length && !unmeasured().length, this.tool === "move all");
    offerButton("remove-picture", hasPicture);
    offerButton("remove-floor", plan.floors.length > 1 && !allOnFloor().length);
    fill("floor-title", plan.floors[sheet.floorNumber].title ?? "");
    drawSheet(null, this.isMeasuring() ? measuredLine(this.ends, !unmeasured().length) : []);
    return this.isMeasuring();
  },
};

async function takePicture(file) {
  if (file.size > MOST_PICTURE_BYTES) return remark(`That file is over the limit of ${MOST_PICTURE_BYTES / 2 ** 20} MiB. Save the picture smaller.`);
  const taken = await ask("page/picture", file).catch((error) => remark(error.message));
  if (!taken) return;
  images.set(taken.file, taken._image);
  const { width, height } = taken._image, size = UNMEASURED_M / Math.max(width, height);
  // Upright on the sheet, and with its lower left corner on that of the picture before it.
  const before = onFloor("pictures")[0] ?? plan.pictures[0], [right, down] = times(sheet.flip, size);
  const [x, y] = minus(before ? lowerLeftOf(before) : sheet.origin, [0, down * height]);
  const picture = { file: taken.file, ...thisFloor(), _to_metres: [[right, 0, x], [0, down, y]], _is_unmeasured: true };
  picture.anchors = [[0, height], [width, height], [0, 0]].map((pixel) => ({ pixel, at: toMillimetres(pixelAt(picture, pixel)) }));
  floorsStep.reset();
  change(() => (plan.pictures = [...plan.pictures.filter((other) => !isOnFloor(other)), picture]));
  fitView();
}

// Floors stack by their numbers, unless one has a height or a name in words. Then all need heights.
// The first stays first in the list, since entries that name none are on it.
function addFloor(direction) {
  const beyond = (values, step) => (direction > 0 ? Math.max(...values) : Math.min(...values)) + direction * step;
  const isNumbered = (floor) => Number.isInteger(Number(floor.name));
  change(() => {
    if (plan.floors[0].name === "") plan.floors[0].name = "0";
    const number = beyond(plan.floors.map((floor, i) => (isNumbered(floor) ? Number(floor.name) : i)), 1);
    const added = { name: String(number), title: number < 0 ? `Basement${number < -1 ? ` ${-number}` : ""}` : undefined };
    if (plan.floors.some((floor) => floor.elevation !== undefined || !isNumbered(floor))) {
      for (const floor of plan.floors) floor.elevation ??= lookUp(draft.elevations, String(floor.name)) ?? 0;
      added.elevation = beyond(plan.floors.map((floor) => floor.elevation), STOREY_M);
    }
    plan.floors.push(added);
    sheet.floorNumber = plan.floors.length - 1;
  });
}
