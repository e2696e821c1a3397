// "I am in the kitchen": a room is taught by a minute in it.
function startTeaching(post) {
  const teach = (room) => post("api/teach", { cell: room, target: byId("teacher").selectedOptions[0]?.dataset.target });
  byId("teaching").hidden = false;
  byId("teach-rooms").onclick = ({ target }) => target.dataset.room && teach(target.dataset.room);
  startUndo("undo-lesson", post);
  startForgetting("forget-room", "lessons", post);
  byId("new-room").onsubmit = (event) => {
    event.preventDefault();
    teach(byId("new-room-name").value);
    byId("new-room-name").value = "";
  };
}

function showTeaching(state) {
  const { rooms, next, room, left_s: leftS, undoable, outcome } = state.teaching, isUnderWay = room !== null;
  const menu = byId("teacher"), tags = new Set(state.targets.map(({ target }) => target).filter(Boolean));
  // The page begins anew after a new room, with the device of the last.
  if (state.teaching.target && !menu.length) offer(menu, [state.teaching.target], (target) => nameOf({ target }, state));
  offer(menu, [...tags], (target) => nameOf({ target }, state));
  byId("teach-hint").textContent = isUnderWay
    ? `Teaching ${room}: ${leftS} s to go. Walk about in it, and stop at the places where you spend time.`
    : !menu.length ? "Rooms can be taught once a device is located."
    : `${outcome} ${next ? `Next, go to ${next} and press its button. Also teach any room that has no sensor.` : "Teach any room that has no sensor, and again any that comes out wrong."}`;
  byId("teach-choices").hidden = isUnderWay;
  byId("undo-lesson").hidden = undoable === null;
  showUndo("undo-lesson", state.teaching, isUnderWay ? "Cancel" : "Undo");
  showForgetting("forget-room", state.teaching);
  // Buttons are made anew only when they change, so that none goes from under a finger.
  const labels = Object.entries(rooms).map(([name, isTaught]) => `I am in ${name}${isTaught ? " ✓" : ""}`);
  if (labels.join("") === byId("teach-rooms").textContent) return;
  show("teach-rooms", Object.keys(rooms).map((name, i) => html("button", { "data-room": name }, labels[i])));
}
