// The plan as it is being edited, the steps that led to it, and its saving.
// `plan` has the file's lists, with its keys. Keys that start with "_" are the page's own.
const MOST_UNDONE = 200;
const draft = { file: "", base: "", seen: "", editable: [], elevations: {}, steps: [], saved: "", problem: "", isSaving: false, onChange() {} };
const PAGE_ID = crypto.getRandomValues(new Uint32Array(2)).join("-");
const images = new Map();
let plan = null;

const asText = () => JSON.stringify(plan);
const isSaved = () => asText() === draft.saved;
const toSend = () => ({ base: draft.base, seen: draft.seen, page: PAGE_ID, lists: plan });

async function openDraft() {
  const { file, version, editable, elevations, map, lists, is_in_use: isInUse } = await ask("page/plan");
  for (const picture of lists.pictures) {
    images.set(picture.file, picture._image);
    delete picture._image;
  }
  plan = lists;
  Object.assign(draft, { file, editable, elevations, base: version, seen: version, saved: isInUse ? asText() : "" });
  return map;
}

// A step that may take many moves, such as a drag. Each move starts again from the plan as it was.
function beginStep() {
  const before = asText();
  const redo = (edit) => {
    plan = JSON.parse(before);
    edit();
    draft.onChange();
  };
  const end = () => {
    if (asText() === before) return;
    remark("");
    draft.steps = [...draft.steps.slice(-MOST_UNDONE), before];
    check();
  };
  return { redo, end, cancel: () => redo(() => {}) };
}

function change(edit) {
  const step = beginStep();
  step.redo(edit);
  step.end();
}

function undoStep() {
  plan = JSON.parse(draft.steps.pop());
  check();
}

// The server knows what a plan may be, and says so after each step.
async function check() {
  const checked = asText();
  draft.onChange();
  const problem = await ask("page/check", toSend()).then(() => "", (error) => error.message);
  if (checked !== asText()) return;
  draft.problem = problem;
  draft.onChange();
}

// Returns what the server has heard, once it runs on the new plan.
async function saveDraft() {
  const sent = asText();
  draft.isSaving = true;
  draft.onChange();
  try {
    const { version, heard } = await ask("page/save", toSend());
    Object.assign(draft, { seen: version, saved: sent, problem: "" });
    return heard;
  } catch (error) {
    draft.problem = error.message;
  } finally {
    draft.isSaving = false;
  }
}
