// The steps of setting up. Each has start, reset, instruction and show, and may answer a tap or a grab.
const POLL_MS = 1000;
const NO_SOURCE = "Nothing has been heard. Start locbin with --mqtt and your broker's address, or post readings to it.";
const STEPS = { floors: floorsStep, rooms: roomsStep, sensors: sensorsStep, devices: devicesStep };
let heard = { sensors: [], devices: [], alarms: [] }, isAnswered = true, isTyping = false, stepName = "", lastTrouble = "";

const step = () => STEPS[stepName];

function goTo(name) {
  // Nothing is drawn on a picture that has no scale.
  stepName = name !== "devices" && unmeasured().length ? "floors" : name;
  step().reset();
  redraw();
}

function redraw() {
  sheet.floorNumber = Math.min(sheet.floorNumber, plan.floors.length - 1);
  for (const button of byId("steps").children) {
    button.setAttribute("aria-pressed", button.dataset.step === stepName);
    byId(`${button.dataset.step}-step`).hidden = button.dataset.step !== stepName;
  }
  byId("stage").hidden = stepName === "devices";
  byId("map").classList.toggle("pointing", Boolean(step().show()));
  byId("instruction").textContent = step().instruction();
  showFloors();
  showSaving();
}

function showFloors() {
  const titles = plan.floors.length > 1 ? plan.floors.map(floorTitle) : [];
  const shown = [...byId("floors").children].map((button) => button.textContent);
  if (JSON.stringify(titles) !== JSON.stringify(shown)) show("floors", titles.map((title) => html("button", {}, title)));
  [...byId("floors").children].forEach((button, i) => {
    button.setAttribute("aria-pressed", i === sheet.floorNumber);
    button.onclick = () => {
      sheet.floorNumber = i;
      goTo(stepName);
    };
  });
}

function showSaving() {
  const waits = plan.pictures.some((picture) => picture._is_unmeasured);
  byId("undo").disabled = !draft.steps.length && !(stepName === "rooms" && roomsStep.corners.length);
  byId("save").disabled = (isSaved() && !isTyping) || draft.isSaving || waits;
  byId("to-map").hidden = !heard.is_locating;
  document.body.classList.toggle("saved", isSaved());
  byId("summary").textContent = summary(waits);
  // A passing message stays until there is another.
  const trouble = isAnswered ? [draft.problem, ...heard.alarms].join(" ").trim() : NO_ANSWER;
  if (trouble + asText().length !== lastTrouble) raise(trouble);
  lastTrouble = trouble + asText().length;
}

function summary(waits) {
  if (draft.isSaving) return "Saving. The first start can take a minute.";
  if (waits) return "A picture needs its length.";
  if (!isSaved()) return draft.saved ? "Not saved yet" : "The file has changed. Save to use it.";
  if (draft.base === draft.seen) return draft.file;
  return heard.is_locating ? "Saved, and locating" : plan.sensors.length ? "Saved, but not locating" : "Saved. Locating needs sensors.";
}

async function poll() {
  const answer = await ask("page/heard").catch(() => null);
  setTimeout(poll, POLL_MS);
  isAnswered = answer !== null;
  heard = answer ?? heard;
  if (stepName) redraw();
}

function startPointing() {
  // A field's change belongs to what was chosen before the map was touched.
  byId("map").addEventListener("pointerdown", () => document.activeElement.blur(), { capture: true });
  view.onTap = (_, at) => {
    step().tap(toMetres(at));
    redraw();
  };
  view.onGrab = (_, at) => {
    const moveTo = step().grab(toMetres(at));
    if (!moveTo) return null;
    const { redo, end, cancel } = beginStep();
    return { move: (to) => redo(() => moveTo(toMetres(to))), drop: end, cancel };
  };
  startView();
}

function startButtons() {
  for (const button of byId("steps").children) {
    button.onclick = () => goTo(button.dataset.step);
    button.hidden = !draft.editable.includes(button.dataset.step);
  }
  if (!draft.editable.includes("rooms")) byId("to-map").textContent = "Back";
  byId("steps").hidden = draft.editable.length < 2;
  byId("undo").onclick = () => {
    if (step().takeBack?.()) return redraw();
    undoStep();
    if (stepName !== "devices") goTo(stepName);
  };
  byId("save").onclick = async () => {
    heard = (await saveDraft()) ?? heard;
    redraw();
  };
  // What is being typed counts, though a phone leaves the focus in its field when a button is tapped.
  addEventListener("click", ({ target }) => target.closest("button") && isTyping && document.activeElement.blur(), { capture: true });
  addEventListener("input", () => {
    isTyping = document.activeElement.matches("input:not([type])");
    showSaving();
  });
  addEventListener("focusout", () => (isTyping = false));
  addEventListener("beforeunload", (event) => isSaved() || !draft.steps.length || event.preventDefault());
}

byId("to-map").href = addressOf("");
try {
  await poll();
  byId("to-map").hidden = !heard.is_locating;
  startSheet(await openDraft());
  Object.values(STEPS).forEach((each) => each.start());
  draft.onChange = redraw;
  startButtons();
  startPointing();
  goTo(!draft.editable.includes("rooms") ? "devices" : plan.rooms.length ? "rooms" : "floors");
} catch (error) {
  raise(error.message);
}
