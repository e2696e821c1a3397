// The third step: dragging the sensors that have been heard to where they hang.
const looseName = (name) => String(name).toLowerCase().replace(/[\s_-]+/g, "_");
// A plan gives one alias as it is, and several as a list.
const namesOf = ({ name, alias }) => [alias ?? [], name].flat();

const sensorsStep = {
  typed: [],
  armed: null,
  chosen: -1,
  offered: "",
  isDragging: false,

  start() {
    byId("remove-sensor").onclick = () => {
      const chosen = this.chosen;
      this.reset();
      change(() => plan.sensors.splice(chosen, 1));
    };
    byId("sensor-title").onchange = ({ target }) => target.value.trim() && this.rename(target.value.trim());
    byId("sensor-rename").onsubmit = (event) => {
      event.preventDefault();
      byId("sensor-title").blur();
    };
    byId("sensor-form").onsubmit = (event) => {
      event.preventDefault();
      const name = byId("sensor-name").value.trim();
      byId("sensor-name").value = "";
      this.typed.push(name);
      this.armed = this.unplaced().find((other) => looseName(other) === looseName(name)) ?? null;
      draft.onChange();
      if (this.armed === null) remark(`"${name}" is placed already.`);
    };
  },

  reset() {
    this.armed = null;
    this.chosen = -1;
  },

  // Its receiver and its survey go on using the old name, which stays as an alias.
  rename(name) {
    const others = plan.sensors.filter((_, i) => i !== this.chosen).flatMap(namesOf);
    if (others.map(looseName).includes(looseName(name))) return remark(`Another sensor is called "${name}".`);
    change(() => {
      const sensor = plan.sensors[this.chosen];
      const aliases = namesOf(sensor).filter((old) => looseName(old) !== looseName(name));
      Object.assign(sensor, { name, alias: aliases.length > 1 ? aliases : aliases[0] });
    });
  },

  // The server says which of the plan's sensors a name that was heard stands for.
  unplaced() {
    const placed = new Set(plan.sensors.flatMap(namesOf).map(looseName));
    const names = new Map([...this.typed, ...heard.sensors].filter(Boolean).map((name) => [looseName(name), name]));
    return [...names].filter(([key]) => !placed.has(key)).map(([, name]) => name);
  },

  at(point) {
    return plan.sensors.indexOf(nearest(onFloor("sensors"), point, pixels(FINGER_PIXELS), ({ x, y }) => [x, y]));
  },

  put(name, point) {
    const [x, y] = point.map((metres) => Number(metres.toFixed(2)));
    this.armed = null;
    this.chosen = plan.sensors.length;
    plan.sensors.push({ name, ...thisFloor(), x, y });
  },

  tap(point) {
    if (this.armed === null) this.chosen = this.at(point);
    else change(() => this.put(this.armed, point));
  },

  grab(start) {
    const held = this.at(start);
    if (held < 0) return null;
    return (point) => {
      this.chosen = held;
      [plan.sensors[held].x, plan.sensors[held].y] = point.map((metres) => Number(metres.toFixed(2)));
    };
  },

  // It is dragged onto the map, or tapped and then put there by a second tap.
  chip(name) {
    const chip = html("button", {}, html("i", { class: "triangle" }), name);
    chip.dataset.name = name;
    const arm = () => {
      this.armed = this.armed === name ? null : name;
      draft.onChange();
    };
    // A click with no detail came from the keyboard.
    chip.onclick = ({ detail }) => detail || arm();
    chip.onpointerdown = ({ pointerId }) => {
      const step = beginStep();
      this.isDragging = true;
      chip.setPointerCapture(pointerId);
      chip.onpointermove = (event) => step.redo(() => isUnder(byId("map"), event) && this.put(name, toMetres(pointedAt(event))));
      chip.onpointerup = (event) => isUnder(chip, event) && arm();
      chip.onlostpointercapture = () => {
        this.isDragging = false;
        chip.onpointermove = chip.onpointerup = null;
        step.end();
      };
    };
    return chip;
  },

  instruction() {
    if (this.armed !== null) return `Tap where "${this.armed}" hangs.`;
    if (this.unplaced().length) return "Drag each sensor to where it hangs. Or tap it, and then the spot.";
    if (plan.sensors.length) return "All that were heard are placed. Drag one to move it, or tap it to rename it. Then go on to Devices, or save.";
    return heard.has_source ? "No sensor has been heard yet. They appear here as they report." : NO_SOURCE;
  },

  show() {
    const names = this.unplaced(), sensor = plan.sensors[this.chosen];
    // The chip under a finger must outlast its drag.
    if (JSON.stringify(names) !== this.offered && !this.isDragging) {
      this.offered = JSON.stringify(names);
      show("unplaced", names.map((name) => this.chip(name)));
    }
    for (const chip of byId("unplaced").children) chip.setAttribute("aria-pressed", chip.dataset.name === this.armed);
    byId("sensor-rename").hidden = !sensor;
    fill("sensor-title", sensor?.name ?? "");
    offerButton("remove-sensor", sensor);
    byId("remove-sensor").textContent = `Remove ${sensor?.name}`;
    drawSheet(sensor, []);
    return this.armed !== null;
  },
};

function isUnder(element, { clientX: x, clientY: y }) {
  const { left, right, top, bottom } = element.getBoundingClientRect();
  return left < x && x < right && top < y && y < bottom;
}
