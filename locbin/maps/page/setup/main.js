// The steps of setting up. Each has start, reset, instruction and show, and may answer a tap or a grab.
const POLL_MS = 1000;
const NO_SOURCE = "Nothing has been heard. Start locbin with --mqtt and your broker's address, or post readings to it.";
const STEPS = { floors: floorsStep, rooms: roomsStep, sensors: sensorsStep, devices: devicesStep };
let heard = { sensors: [], devices: [], alarms: [] }, unanswered = "", isTyping = false, stepName = "";

const step = () => STEPS[stepName];

const hasUnfinishedRoom = () => stepName === "rooms" && roomsStep.corners.length > 1;

function goTo(name) {
  if (hasUnfinishedRoom()) roomsStep.finish();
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
      if (hasUnfinishedRoom()) roomsStep.finish();
      sheet.floorNumber = i;
      goTo(stepName);
    };
  });
}

function showSaving() {
  const waits = plan.pictures.some((picture) => picture._is_unmeasured);
  byId("undo").disabled = !draft.steps.length && !(stepName === "rooms" && roomsStep.corners.length);
  byId("save").disabled = (isSaved() && !isTyping && !hasUnfinishedRoom()) || draft.isSaving || waits;
  byId("to-map").hidden = !heard.is_locating;
  document.body.classList.toggle("saved", isSaved());
  byId("summary").textContent = summary(waits);
  raise(unanswered || [draft.problem, ...heard.alarms].join(" ").trim());
}

function summary(waits) {
  if (draft.isSaving) return "Saving";
  if (waits) return "A picture needs its length.";
  if (hasUnfinishedRoom()) return "Not saved yet";
  if (!isSaved()) return draft.saved ? "Not saved yet" : "The file has changed. Save to use it.";
  if (draft.base === draft.seen) return draft.file;
  return heard.is_locating ? "Saved, and locating" : plan.sensors.length ? "Saved, but not locating" : "Saved. Locating needs sensors.";
}

function hear(answer) {
  if (answer) heard = { ...answer, at: Date.now() };
}

async function poll() {
  let trouble = "";
  hear(await ask("page/heard").catch((error) => void (trouble = error.message)));
  setTimeout(poll, POLL_MS);
  showWork(!trouble && heard.working);
  // What was refused for want of an answer or a token may be sound.
  const isBack = !trouble && [NO_ANSWER, unanswered].includes(draft.problem) && draft.problem;
  unanswered = trouble;
  if (isBack) check();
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
    if (hasUnfinishedRoom()) roomsStep.finish();
    hear(await saveDraft());
    redraw();
  };
  // What is being typed counts, though a phone leaves the focus in its field when a button is tapped.
  addEventListener("click", ({ target }) => target.closest("button") && isTyping && document.activeElement.blur(), { capture: true });
  addEventListener("input", () => {
    isTyping = document.activeElement.matches("input:not([type])");
    showSaving();
  });
  addEventListener("focusout", () => (isTyping = false));
  addEventListener("beforeunload", (event) => ((isSaved() || !draft.steps.length) && !hasUnfinishedRoom()) || event.preventDefault());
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
