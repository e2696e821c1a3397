// The second step: drawing rooms, naming and reshaping them, and marking doors.
const SHARED_WALL_M = 0.3;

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
      change(() => handOnDoors(...plan.rooms.splice(chosen, 1)));
    };
    byId("room-name").onchange = ({ target }) => target.value.trim() && this.rename(target.value.trim());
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

  // Outlines of one name are one room.
  rename(name) {
    const namesake = onFloor("rooms").find((other) => other !== this.room() && String(other.name).toLowerCase() === name.toLowerCase());
    if (!namesake || confirm(`This floor has a room called "${namesake.name}". Make this a part of it?`)) {
      return change(() => (this.room().name = namesake?.name ?? name));
    }
    byId("room-name").value = this.room().name ?? "";
    remark(`"${namesake.name}" is taken, so this room keeps its name.`);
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

  // A corner takes along the walls of its neighbours. The middle of an edge becomes a new corner.
  grab(start) {
    if (!this.room()) return null;
    const corners = cornersOf(this.room()), middles = edgesOf(corners).map((edge) => halfway(...edge));
    const held = nearest([...corners, ...middles], start, pixels(FINGER_PIXELS));
    if (!held) return null;
    return (point) => {
      const to = snappedToRooms(point, [], held), rooms = onFloor("rooms").filter((room) => isOnOutline(cornersOf(room), held));
      // Where one room's corner lies on another's wall, that wall may bend.
      const joints = [held, ...rooms.flatMap(cornersOf)];
      for (const room of rooms) {
        const own = cornersOf(room), isOwn = (corner) => own.some((other) => areSame(other, corner));
        const moved = withCorners(own, joints).map((corner) => ({ at: areSame(corner, held) ? to : corner, isOwn: isOwn(corner) }));
        const kept = moved.filter(({ at, isOwn }, i) => isOwn || !isOnEdge([moved.at(i - 1).at, moved[(i + 1) % moved.length].at], at));
        if (kept.length > own.length || isOwn(held)) reshape(room, kept.map(({ at }) => at));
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

// A door in a shared wall is listed by one of its rooms.
function handOnDoors(removed) {
  for (const door of removed.doors ?? []) {
    const heir = nearest(onFloor("rooms"), door, SHARED_WALL_M, (room) => ontoOutline(cornersOf(room), door));
    if (heir) heir.doors = [...(heir.doors ?? []), door];
  }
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
