// How far learning has come, and "I am here": the next tap on a cell says where a device is.
function startLearning(post) {
  const button = byId("here"), arm = (armed) => {
    button.setAttribute("aria-pressed", armed);
    document.body.classList.toggle("tapping", armed);
    redraw();
  };
  byId("learning").hidden = false;
  byId("teach").hidden = !floor;
  button.onclick = () => arm(!isTapping());
  view.onTap = ({ dataset: { cell } }) => {
    if (cell === undefined || !isTapping()) return;
    post("api/here", { cell, target: byId("carried").selectedOptions[0]?.dataset.target });
    arm(false);
  };
  startUndo("undo-here", post);
}

function showLearning(state) {
  const { learning, targets } = state;
  const { frames, places, devices, links, visited, unvisited, samples, undoable } = learning;
  byId("visited").value = visited;
  byId("lesson").textContent = frames
    ? `${percent(visited)} of the site visited, in ${counted(places, "place")} by ${counted(devices, "device")}.`
    : "Nothing learnt yet. Carry a device through every room.";
  show("learning-list", [
    ...(frames && unvisited.length ? [row("idle", `Not yet: ${unvisited.slice(0, 12).map(titled).join(", ")}${unvisited.length > 12 ? "…" : ""}`, "")] : []),
    ...Object.entries({ frames, "links between sensors": links, "samples with a position": samples })
      .map(([name, number]) => row(number ? "" : "idle", name, number.toLocaleString("en"))),
  ]);
  const tags = [...new Set(targets.map((target) => target.target).filter(Boolean))];
  offer(byId("carried"), tags, (target) => nameOf({ target }, state));
  byId("here").disabled = !tags.length && !isTapping();
  showUndo("undo-here", learning);
  byId("hint").textContent = isTapping() ? "Tap the dot that you are on."
    : !tags.length ? "This needs a named device that is being located."
    : undoable === null ? `To teach locbin a spot, keep still there for 15 s, press "I am here", and tap the spot on the map.`
    : `Added a survey point in ${titled(undoable)}.`;
  if (floor) drawDots();
}
