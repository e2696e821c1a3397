// The history: one device's day as a line of rooms, and the map at a chosen time. Times are the browser's.
let past = null;
// Colours go by a track's number, and these give the chosen device one of its own.
const CHOSEN = 1, OTHER = 6;

const twoDigits = (number) => String(number).padStart(2, "0");
const dayText = (date) => `${date.getFullYear()}-${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())}`;
const clockText = (seconds) => new Date(1000 * seconds).toTimeString().slice(0, 8);
const chosenTime = () => new Date(`${byId("past-day").value}T${byId("past-time").value}`) / 1000;

function chosenDay() {
  const start = new Date(`${byId("past-day").value}T00:00`), end = new Date(start);
  end.setDate(start.getDate() + 1);
  return [start / 1000, end / 1000];
}

// Of several questions that are under way, only the latest is answered.
function latestOnly(path, then) {
  let asked = 0;
  return async (query) => {
    const number = ++asked, reply = await ask(path, undefined, query).catch((error) => remark(error.message));
    if (reply && number === asked && !byId("past").hidden) then(reply, query);
  };
}

const askForDay = latestOnly("page/day", ({ pieces }, { from, to }) => {
  const rooms = [...new Set([...site.rooms, ...pieces.map(({ room }) => room)])];
  const bars = pieces.map((piece) => {
    const label = titled(piece.room), times = `${clockText(piece.from).slice(0, 5)} to ${clockText(piece.to).slice(0, 5)}`;
    return { ...piece, label, times, title: `${label}, ${times}`, colour: roomColour(rooms.indexOf(piece.room)) };
  });
  const offsetAt = (seconds) => -60 * new Date(1000 * seconds).getTimezoneOffset();
  const axis = timeAxis([from, to], offsetAt, (seconds) => clockText(seconds).slice(0, 5), byId("past").clientWidth / 70);
  show("past-line", [timeline(bars, [from, to]), axis]);
  const toRow = ({ label, times, from, to }) => row("", `${times}: ${label}`, lasting(to - from));
  show("past-stays", bars.length ? bars.map(toRow) : [row("idle", "not seen on this day", "")]);
});

const askForMoment = latestOnly("page/moment", ({ targets, names, listened, last_seen: lastSeen }, { from: time }) => {
  const known = Object.keys(names).sort((a, b) => names[a].localeCompare(names[b], undefined, { numeric: true }));
  const hadChoice = byId("past-target").length > 0;
  offer(byId("past-target"), known, (target) => names[target]);
  if (!hadChoice && !targets.length && lastSeen && lastSeen < time) return goTo(new Date(1000 * lastSeen));
  if (!hadChoice) seekDay();
  past = {
    time,
    isKnown: targets.length > 0 || listened.some(([from, to]) => from <= time && time <= to),
    targets: targets.map((target) => ({ ...target, status: "ok", track: target.target === chosenTarget() ? CHOSEN : OTHER }))
      .sort((a, b) => b.track - a.track),
    devices: known.map((target) => ({ target, name: names[target] })),
  };
  redraw();
});

const chosenTarget = () => byId("past-target").selectedOptions[0]?.dataset.target;

function seekDay() {
  const [from, to] = chosenDay(), target = chosenTarget();
  if (target && from) return askForDay({ target, from, to });
  show("past-line", []);
  show("past-stays", [row("idle", "Choose a device under the map.", "")]);
}

function seekMoment() {
  const time = chosenTime(), [start, end] = chosenDay();
  if (!time) return;
  byId("past-slider").max = end - start - 1;
  byId("past-slider").value = time - start;
  askForMoment({ from: time, to: time });
}

function goTo(date) {
  byId("past-day").value = dayText(date);
  byId("past-time").value = clockText(date / 1000);
  seekDay();
  seekMoment();
}

function showPast() {
  const { time, isKnown, targets } = past, when = `${dayText(new Date(1000 * time))} ${clockText(time)}`;
  byId("summary").textContent = `${when} · ${isKnown ? `${targets.length} here` : "not known: locbin was not listening"}`;
  listWho({ targets, devices: past.devices.filter(({ target }) => targets.some((other) => other.target === target)) });
  if (!isKnown) show("who-list", [row("idle", "not known", "")]);
  if (!floor) return;
  followTargets(targets.slice(-1));
  drawMoment([past]);
  arrangeLabels();
  labelFloors(targets);
}

function startPast() {
  const button = byId("show-past"), seek = () => [seekDay(), seekMoment()];
  button.hidden = false;
  button.onclick = () => {
    const isOpen = byId("past").hidden, now = new Date();
    button.setAttribute("aria-pressed", isOpen);
    document.body.classList.toggle("in-the-past", isOpen);
    byId("past").hidden = byId("past-list").hidden = !isOpen;
    byId("details").open = false;
    past = null;
    if (!isOpen) return redraw();
    // The last few seconds may not be written yet.
    now.setSeconds(now.getSeconds() - 10);
    goTo(now);
  };
  byId("past-zone").textContent = Intl.DateTimeFormat().resolvedOptions().timeZone;
  byId("past-day").onchange = byId("past-target").onchange = seek;
  byId("past-time").onchange = seekMoment;
  byId("past-slider").oninput = () => {
    byId("past-time").value = clockText(chosenDay()[0] + byId("past-slider").valueAsNumber);
    seekMoment();
  };
}
