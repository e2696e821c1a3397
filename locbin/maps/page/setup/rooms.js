// The second step: drawing rooms, naming and reshaping them, and marking doors.
const roomsStep = {
  tool: "",
  corners: [],
  chosen: -1,

  room() {
    return plan.rooms[this.chosen];
  },

  start() {
    const toggle = (tool) => () => {
      const next = this.tool === tool ? "" : tool;
      this.reset();
      this.tool = next;
      draft.onChange();
    };
    byId("draw").onclick = toggle("draw");
    byId("mark-doors").onclick = toggle("doors");
    byId("finish").onclick = () => this.finish();
    byId("remove-room").onclick = () => {
      const chosen = this.chosen;
      this.reset();
      change(() => plan.rooms.splice(chosen, 1));
    };
    byId("room-name").onchange = ({ target }) => target.value.trim() && change(() => (this.room().name = target.value.trim()));
    byId("room-form").onsubmit = (event) => {
      event.preventDefault();
      byId("room-name").blur();
    };
    byId("material").onchange = ({ target }) => change(() => Object.assign(this.room(), { material: target.value || undefined, loss_db: undefined }));
  },

  reset() {
    this.tool = onFloor("rooms").length ? "" : "draw";
    this.corners = [];
    this.chosen = -1;
  },

  // While a room is drawn, a step is a corner.
  takeBack() {
    return this.corners.pop();
  },

  tap(point) {
    if (this.tool === "doors") return toggleDoor(point);
    if (this.tool === "draw") return this.addCorner(point);
    this.chosen = plan.rooms.findLastIndex((room) => isOnFloor(room) && isInside(cornersOf(room), point));
  },

  addCorner(point) {
    if (this.corners.length > 2 && distance(point, this.corners[0]) < pixels(FINGER_PIXELS)) return this.finish();
    const corner = snappedToRooms(point, this.corners);
    if (!this.corners.some((other) => areSame(other, corner))) this.corners.push(corner);
  },

  finish() {
    const corners = this.corners, names = plan.rooms.map((room) => room.name);
    const shape = corners.length === 2 ? { rectangle: corners.flat() } : { polygon: corners };
    let number = plan.rooms.length + 1;
    while (names.includes(`Room ${number}`)) number++;
    Object.assign(this, { tool: "", corners: [], chosen: plan.rooms.length });
    change(() => plan.rooms.push({ name: `Room ${number}`, ...thisFloor(), ...shape, material: "drywall" }));
    // After the tap has had its say on the focus.
    setTimeout(() => byId("room-name").select());
  },

  // A corner takes along those of its neighbours. The middle of an edge becomes a new corner.
  grab(start) {
    if (!this.room()) return null;
    const corners = cornersOf(this.room()), middles = edgesOf(corners).map((edge) => halfway(...edge));
    const held = nearest([...corners, ...middles], start, pixels(FINGER_PIXELS));
    if (!held) return null;
    return (point) => {
      const to = snappedToRooms(point, [], held);
      if (middles.includes(held)) return reshape(this.room(), corners.toSpliced(middles.indexOf(held) + 1, 0, to));
      for (const room of onFloor("rooms").filter((other) => cornersOf(other).some((corner) => areSame(corner, held)))) {
        reshape(room, cornersOf(room).map((corner) => (areSame(corner, held) ? to : corner)));
      }
    };
  },

  instruction() {
    if (this.tool === "doors") return "Tap a wall where it has a door. Tap a door to remove it.";
    if (this.tool !== "draw") return this.room() ? "Name it. Drag its corners to change it." : "Draw another room, or tap one to change it. Then go on to Sensors.";
    if (this.corners.length > 2) return "Tap the next corner, or the first to finish.";
    return this.corners.length === 2 ? "Finish makes a rectangle. Or tap further corners." : "Tap two opposite corners of a room, or all of its corners in turn.";
  },

  show() {
    const room = this.room();
    byId("room-form").hidden = byId("walls").hidden = !room;
    offerButton("draw", true, this.tool === "draw");
    offerButton("finish", this.corners.length > 1);
    offerButton("mark-doors", onFloor("rooms").length, this.tool === "doors");
    offerButton("remove-room", room);
    fill("room-name", room?.name ?? "");
    fill("material", room?.material?.toLowerCase() ?? "");
    const corners = room ? cornersOf(room) : [];
    const handles = edgesOf(corners).flatMap((edge) => [dotAt(edge[0], 7), dotAt(halfway(...edge), 4, "between")]);
    const sketch = this.corners.length === 2 ? [...boxCorners(this.corners.flat()), this.corners[0]] : this.corners;
    drawSheet(room, [...handles, ...measuredLine(sketch)]);
    return this.tool !== "";
  },
};

// `own` are the corners of a room that is not finished, and `held` is one that is being moved.
function snappedToRooms(point, own, held) {
  const outlines = onFloor("rooms").map(cornersOf), isStill = (corner) => !held || !areSame(corner, held);
  const edges = outlines.flatMap(edgesOf).filter((edge) => edge.every(isStill) && isStill(halfway(...edge)));
  return snapped(point, [...outlines.flat().filter(isStill), ...own], edges, pixels(SNAP_PIXELS));
}

// A corner that is dragged onto the next is gone. Doors stay in the walls.
function reshape(room, corners) {
  const distinct = edgesOf(corners).filter((edge) => !areSame(...edge)).map(([corner]) => corner);
  if (distinct.length < 3) return;
  delete room.rectangle;
  room.polygon = distinct;
  room.doors &&= room.doors.map((door) => toMillimetres(ontoOutline(distinct, door)));
}

function toggleDoor(point) {
  const reach = pixels(FINGER_PIXELS);
  change(() => {
    const rooms = onFloor("rooms"), door = nearest(rooms.flatMap((room) => room.doors ?? []), point, reach);
    const room = door ? rooms.find((each) => each.doors?.includes(door)) : nearest(rooms, point, reach, (each) => ontoOutline(cornersOf(each), point));
    if (!room) return;
    const others = (room.doors ?? []).filter((each) => each !== door);
    const doors = door ? others : [...others, toMillimetres(ontoOutline(cornersOf(room), point))];
    room.doors = doors.length ? doors : undefined;
  });
}
