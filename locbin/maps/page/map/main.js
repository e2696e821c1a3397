// Moments come from the file itself, or from the server.
const POLL_MS = 400, PLAY_MS = 200;
// Earlier times are seconds from the start of a recording, and no date.
const YEAR_2000_S = 946684800, HOUR_S = 3600, DAY_S = 86400;
let history = [];

function redraw() {
  const state = history.at(-1);
  if (past) return showPast();
  if (!state) return;
  if (state.survey) showSurvey(state);
  else showTargets(state);
  if (state.learning) showLearning(state);
  if (state.teaching) showTeaching(state);
  listSensors(state);
  if (state.input) listInput(state.input);
  if (floor) drawSensors(state);
  if (floor) arrangeLabels();
  labelFloors(state.targets ?? []);
}

// A file's times are UTC unless they say otherwise, so this is how they were written.
function timeText(seconds) {
  const [date, clock] = new Date(1000 * seconds).toISOString().split(/[T.]/);
  if (seconds >= YEAR_2000_S) return `${date} ${clock} UTC`;
  if (seconds < HOUR_S) return `${Number(seconds.toFixed(1))} s`;
  return seconds < DAY_S ? clock : `${clock} on day ${Math.floor(seconds / DAY_S) + 1}`;
}

function showTargets(state) {
  const { time, frame, targets } = state, parts = [`${targets.length} here`];
  if (snapshots) parts.unshift(`frame ${frame}`);
  if (snapshots && time !== null) parts.push(timeText(time));
  byId("summary").textContent = frame === null ? "waiting for readings" : parts.join(" · ");
  listWho(state);
  listTargets(state);
  listCounts(site.rooms, state.rooms);
  if (!floor) return;
  followTargets(targets);
  drawMoment(history);
}

function startFilm() {
  const slider = byId("slider");
  let timer = null;
  const seek = (index) => {
    slider.value = index;
    history = snapshots.slice(Math.max(index - TRAIL_MOMENTS, 0), index + 1);
    redraw();
  };
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(step, PLAY_MS) : null;
    byId("play").textContent = playing ? "Pause" : "Play";
  };
  const step = () => {
    seek((slider.valueAsNumber + 1) % snapshots.length);
    if (slider.value === slider.max) play(false);
  };
  byId("clock").hidden = snapshots.length < 2;
  slider.max = snapshots.length - 1;
  slider.oninput = () => seek(slider.valueAsNumber);
  byId("play").onclick = () => play(timer === null);
  byId("details").open = true;
  seek(0);
}

function startLive() {
  byId("set-up").href = addressOf("setup");
  byId("set-up").hidden = false;
  const post = (path, order) => ask(path, order).then(() => remark(""), (error) => remark(error.message));
  const parts = new Map([["survey", startSurvey], ["learning", startLearning], ["teaching", startTeaching], ["has_history", startPast]]);
  let served = null;
  const poll = async () => {
    const state = await ask("api/state").catch((error) => raise(error.message));
    setTimeout(poll, POLL_MS);
    showWork(state?.working);
    if (!state) return;
    // The site has changed, or the server has restarted and may have another.
    if ((served ??= state.started) !== state.started) return location.reload();
    for (const [name, start] of parts) if (state[name] && parts.delete(name)) start(post);
    if (state.frame === history.at(-1)?.frame) history.pop();
    history = [...history.slice(-TRAIL_MOMENTS), state];
    raise(state.input.alarms.join(" "));
    if (!past) redraw();
  };
  poll();
}

if (site.name) document.title = byId("title").textContent = site.name;
document.body.classList.toggle("unmapped", !floor);
byId("details").ontoggle = () => {
  document.body.classList.toggle("detailed", showsDetails());
  redraw();
};
if (floor) {
  startFloors(redraw);
  startView();
}
if (snapshots) startFilm();
else startLive();
