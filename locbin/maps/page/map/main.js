// Moments come from the file itself, or from the server.
const POLL_MS = 400, PLAY_MS = 200;
// Earlier times are seconds from the start of a recording, and no date.
const YEAR_2000_S = 946684800;
let history = [];

function redraw() {
  const state = history.at(-1);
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

function showTargets(state) {
  const { time, frame, targets } = state, parts = [`${targets.length} here`];
  if (snapshots) parts.unshift(`frame ${frame}`);
  if (snapshots && time !== null) parts.push(time < YEAR_2000_S ? `${Number(time.toFixed(1))} s` : new Date(1000 * time).toLocaleString());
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
  let refusal = "";
  byId("set-up").href = addressOf("setup");
  byId("set-up").hidden = false;
  const post = (path, order) =>
    ask(path, order).then(
      () => (refusal = ""),
      (error) => (refusal = error.message),
    );
  let served = null;
  const poll = async () => {
    const state = await ask("api/state").catch(() => null);
    setTimeout(poll, POLL_MS);
    if (!state) return raise(NO_ANSWER);
    // A server that has restarted may have another site.
    if ((served ??= state.started) !== state.started) return location.reload();
    if (state.survey && !history.length) startSurvey(post);
    if (state.learning && !history.length) startLearning(post);
    if (state.teaching && !history.length) startTeaching(post);
    if (state.frame === history.at(-1)?.frame) history.pop();
    history = [...history.slice(-TRAIL_MOMENTS), state];
    raise([refusal, ...state.input.alarms].join(" ").trim());
    redraw();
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
