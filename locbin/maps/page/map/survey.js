// Recording a survey: a tap on a cell starts it there.
const ANONYMOUS = "the summed level";
let surveying = null;

function startSurvey(post) {
  const begin = (cell) => post("api/record", { cell, target: byId("device").selectedOptions[0]?.dataset.target });
  document.body.classList.add("recording", "tapping");
  byId("details").open = true;
  byId("rooms-title").textContent = "Windows recorded";
  show("cell-names", site.cells.map((cell) => html("option", { value: cell.name })));
  if (!floor) byId("cell-name").placeholder = "the cell's name";
  view.onTap = ({ dataset: { cell } }) => cell !== undefined && begin(cell === surveying ? null : cell);
  byId("stop").onclick = () => begin(null);
  startUndo("undo-stay", post);
  startForgetting("forget-cell", "rows", post);
  byId("by-name").onsubmit = (event) => {
    event.preventDefault();
    begin(byId("cell-name").value);
  };
}

function showSurvey({ survey }) {
  const { cell, windows, wanted } = survey, done = Object.keys(windows);
  surveying = cell;
  byId("summary").textContent = `${counted(done.length, "cell")} recorded in ${survey.file}`;
  byId("instruction").textContent = instructionFor(survey);
  byId("progress").value = survey.progress;
  byId("stop").disabled = cell === null;
  listCounts(done.reverse(), windows);
  showUndo("undo-stay", survey);
  showForgetting("forget-cell", survey);
  offer(byId("device"), survey.transmitters);
  if (!floor) return;
  drawShading(Object.entries(windows).map(([name, number]) => [name, Math.min(number / wanted, 1) ** 2]));
  const here = site.cells.filter((other) => other.at && other.floor === floor.name);
  const current = here.filter((other) => other.name === cell);
  show("detected", current.map(({ d }) => svg("path", { d })));
  show("targets", current.map(({ at }) => pin(at, "spot", svg("circle", { r: 6, fill: COLOURS[0] }))));
  drawDots();
}

// An undo names the step that its button showed. The button then rests, so a double tap sends nothing more.
function startUndo(id, post) {
  const button = byId(id);
  button.onclick = () => {
    button.disabled = true;
    post("api/undo", { undo_id: button.dataset.step });
  };
}

function showUndo(id, { undoable, undo_id: step }, verb = "Undo") {
  const button = byId(id);
  button.dataset.step = step ?? "";
  button.disabled = undoable === null;
  button.textContent = verb === "Undo" && undoable !== null ? `Undo ${titled(undoable)}` : verb;
}

// All that was collected in one cell can be removed at any later time.
function startForgetting(id, things, post) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    const cell = byId(id).querySelector("select").selectedOptions[0].dataset.target;
    if (cell !== undefined && confirm(`Remove all ${things} of ${cell}?`)) post("api/forget", { cell });
  };
}

function showForgetting(id, { windows, cell }) {
  const menu = byId(id).querySelector("select"), cells = Object.keys(windows);
  if (!cells.includes(menu.selectedOptions[0]?.dataset.target)) menu.selectedIndex = 0;
  offer(menu, cells);
  byId(id).hidden = !cells.length || cell !== null;
}

function instructionFor({ cell, finished, samples, wanted, taken }) {
  if (cell !== null) return `Recording ${cell}: ${counted(samples, "sample")}, ${taken} of ${wanted} windows. Keep still.`;
  const how = floor ? "Put the transmitter on a cell's dot, and tap that cell." : "Put the transmitter in a cell, and type its name.";
  return finished === null ? how : `${finished} is done. Move on. ${how}`;
}

// Options are only added and removed, so that a menu that is open stays as it is.
function offer(menu, transmitters, nameFor = (target) => target || ANONYMOUS) {
  const options = [...menu.options];
  for (const option of options) {
    if (!option.selected && !transmitters.includes(option.dataset.target)) option.remove();
  }
  if (transmitters.length > 1 && !options.length) menu.append(html("option", {}, "choose one"));
  for (const target of transmitters.filter((name) => !options.some((option) => option.dataset.target === name))) {
    menu.append(html("option", { "data-target": target }, nameFor(target)));
  }
}
