// Panning and zooming, by mouse, fingers and keys. `scale` is in pixels per metre.
const view = {
  x: 0,
  y: 0,
  scale: 1,
  fitted: 1,
  moved: false,
  // What is to be fitted: left, top, width and height, in metres.
  bounds: () => [0, 0, 1, 1],
  onChange() {},
  onTap(element, at) {},
  // To drag a thing and not the map, return { move(at), drop(), cancel() }.
  onGrab(element, at) {},
};
const TAP_PIXELS = 8, CONTROLS_PIXELS = 44;

function pointedAt({ clientX, clientY }) {
  const { left, top } = byId("map").getBoundingClientRect();
  return [(clientX - left - view.x) / view.scale, (clientY - top - view.y) / view.scale];
}

function applyView() {
  byId("world").setAttribute("transform", `translate(${view.x} ${view.y}) scale(${view.scale})`);
  byId("world").style.setProperty("--metres-per-pixel", 1 / view.scale);
  const most = 110 / view.scale, decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * [5, 2, 1].find((step) => step * decade <= most);
  byId("scale").textContent = `${Number(metres.toPrecision(1))} m`;
  byId("scale").style.width = `${metres * view.scale}px`;
  view.onChange();
}

function fitView() {
  const { width, height } = byId("map").getBoundingClientRect(), room = height - CONTROLS_PIXELS;
  if (width <= 0 || room <= 0) return;
  const [left, top, across, down] = view.bounds();
  view.scale = view.fitted = Math.min(width / across, room / down);
  view.x = width / 2 - view.scale * (left + across / 2);
  view.y = room / 2 - view.scale * (top + down / 2);
  view.moved = false;
  applyView();
}

// Zoom about a point of the window, by default the map's middle, and then shift.
function moveView(factor, about, shift = [0, 0]) {
  const box = byId("map").getBoundingClientRect();
  const [x, y] = about ? [about[0] - box.left, about[1] - box.top] : [box.width / 2, box.height / 2];
  const scale = Math.min(Math.max(view.scale * factor, view.fitted / 8), Math.max(8 * view.fitted, 200));
  view.x = x + ((view.x - x) * scale) / view.scale + shift[0];
  view.y = y + ((view.y - y) * scale) / view.scale + shift[1];
  Object.assign(view, { scale, moved: true });
  applyView();
}

function startView() {
  const map = byId("map"), pointers = new Map();
  let pressed = null, dragged = null, travel = 0;
  const grip = () => {
    const [a, b = a] = pointers.values();
    return { at: [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], span: Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 };
  };
  map.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    // A second finger turns a drag into a pinch.
    dragged?.cancel();
    dragged = pointers.size ? null : view.onGrab(event.target, pointedAt(event));
    pressed = event.target;
    travel = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, [event.clientX, event.clientY]);
    map.setPointerCapture(event.pointerId);
  });
  map.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const before = grip();
    pointers.set(event.pointerId, [event.clientX, event.clientY]);
    const after = grip(), shift = [after.at[0] - before.at[0], after.at[1] - before.at[1]];
    travel += Math.hypot(...shift);
    if (travel <= TAP_PIXELS) return;
    if (dragged) dragged.move(pointedAt(event));
    else moveView(after.span / before.span, before.at, shift);
  });
  map.addEventListener("pointerup", (event) => {
    if (!pointers.delete(event.pointerId)) return;
    if (travel <= TAP_PIXELS) view.onTap(pressed, pointedAt(event));
    else dragged?.drop();
    dragged = null;
  });
  map.addEventListener("pointercancel", (event) => {
    pointers.delete(event.pointerId);
    dragged?.cancel();
    dragged = null;
  });
  map.addEventListener("wheel", (event) => {
    event.preventDefault();
    moveView(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), [event.clientX, event.clientY]);
  }, { passive: false });
  map.addEventListener("keydown", (event) => {
    const shift = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] }[event.key];
    if (!shift) return;
    event.preventDefault();
    moveView(1, null, shift);
  });
  byId("zoom-in").onclick = () => moveView(1.5);
  byId("zoom-out").onclick = () => moveView(1 / 1.5);
  byId("zoom-fit").onclick = fitView;
  new ResizeObserver(() => view.moved || fitView()).observe(byId("canvas"));
}
