// Who is in which room, in plain words.
const DOUBT = { ambiguous: "probably ", unexplained: "perhaps " };

function whereIs(target) {
  const hasRooms = site.rooms.length > 0;
  const place = titled(target.room ?? (hasRooms ? "in no room" : target.cell));
  const storey = site.floors.length > 1 ? titleOf(floorOf(target)) : "";
  return (DOUBT[target.status] ?? "") + (place.includes(storey) ? place : `${place}, ${storey}`);
}

function person(kind, name, where, when, colour) {
  const dot = html("i", { class: "dot" });
  dot.style.background = colour ?? "";
  return html("li", { class: kind }, dot, html("span", {}, name), html("span", {}, where, html("small", {}, when)));
}

const lastHeard = (device) => (device?.silent_s == null ? "" : `heard ${ago(device.silent_s)}`);

function absence(device) {
  if (device.is_outside) return "nearby, in no room";
  return device.silent_s === null ? "not heard yet" : "not here";
}

function listWho(state) {
  const here = state.targets.map((target) => [nameOf(target, state) || "a transmitter", target]);
  here.sort(([one], [other]) => one.localeCompare(other, undefined, { numeric: true }));
  const absent = (state.devices ?? []).filter((device) => !state.targets.some(({ target }) => target === device.target));
  const rows = [
    ...here.map(([name, target]) => person("", name, whereIs(target), lastHeard(deviceOf(target, state)), colourOf(target))),
    ...absent.map((device) => person("idle", device.name, absence(device), lastHeard(device))),
  ];
  showList("who-list", rows.length ? rows : [row("idle", "nobody", "")], (each) => each);
  // While nobody is shown, what was passed over may be the reason.
  byId("advice").textContent = [state.advice, ...(here.length ? [] : state.input?.notes ?? [])].join(" ");
  byId("expect").hidden = !state.expect;
  byId("expect").textContent = `Expect: ${state.expect}.`;
}
