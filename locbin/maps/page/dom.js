// Names come from users, so they enter the page only as text nodes and attribute values.
const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);

function show(id, nodes) {
  const fragment = document.createDocumentFragment();
  for (const node of nodes) fragment.append(node);
  byId(id).replaceChildren(fragment);
}

// A plain object would also answer to a room called "constructor".
const lookUp = (record, name) => (Object.hasOwn(record, name) ? record[name] : undefined);
const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const percent = (share) => `${Math.round(100 * share)}%`;

// The banner has what is wrong now, after any remark on the last thing that was tried. A remark passes.
const REMARK_MS = 8000;
const banner = { remark: "", alarm: "", timer: null };

function raise(alarm) {
  banner.alarm = alarm;
  const text = `${banner.remark} ${alarm}`.trim();
  if (byId("alarm").textContent !== text) byId("alarm").textContent = text;
  byId("alarm").hidden = !text;
}

function remark(text) {
  clearTimeout(banner.timer);
  banner.remark = text;
  if (text) banner.timer = setTimeout(remark, REMARK_MS, "");
  raise(banner.alarm);
}

function ago(seconds) {
  if (seconds < 10) return "just now";
  if (seconds < 90) return `${seconds} s ago`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min ago`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h ago` : `${Math.round(seconds / 86400)} days ago`;
}

const tooltip = (text) => svg("title", {}, text);

// Keeps its size on the screen at any zoom.
const pin = (at, kind, ...children) =>
  svg("g", { transform: `translate(${at.join(" ")})`, class: kind }, svg("g", { class: "pin" }, ...children));
const SENSOR_SHAPE = "M0 -7L7 5H-7Z";
