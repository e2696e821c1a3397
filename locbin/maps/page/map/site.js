// The site that came with the page, and what its things are called.
const { site, snapshots } = JSON.parse(byId("data").textContent);

const COLOURS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#22262b", "#0072b2"];
const colourOf = (target) => COLOURS[((target.track ?? 1) - 1) % COLOURS.length];
const deviceOf = (target, state) => state.devices?.find((device) => device.target === target.target);
const nameOf = (target, state) => deviceOf(target, state)?.name ?? target.target ?? (target.track ? `#${target.track}` : "");
const showsDetails = () => byId("details").open;
const floorOf = (target) => String(target.floor ?? "");
const titleOf = (name) => site.floors.find((floor) => floor.name === name)?.title ?? name;
// A room that recurs on several floors bears its floor's id.
const titled = (name) => site.floors.reduce((text, floor) => text.replace(`(${floor.name})`, () => `(${floor.title})`), name);

function healthOf(sensor, state) {
  const fault = lookUp(state.faults, sensor), level = lookUp(state.levels, sensor);
  if (fault) return { kind: "fault", text: fault };
  return level === undefined ? { kind: "idle", text: "quiet" } : { kind: "sound", text: `${level} dBm` };
}
