// The last step: ticking the devices to follow, and naming them.
const MOST_DEVICES_LISTED = 100;
const NEARNESS = [[-55, "very near a sensor"], [-70, "near"], [-85, "further off"], [-Infinity, "faint"]];

// Gateways write an address with colons, and ESPresense without.
const deviceKey = (id) => String(id).toLowerCase().replace(/^(\w\w:){5}\w\w$/, (address) => address.replaceAll(":", ""));
const entryOf = (id) => plan.devices.find((entry) => deviceKey(entry.id) === deviceKey(id));

const devicesStep = {
  // Rows keep their order until it is asked for, so that none jumps from under a finger.
  rows: new Map(),

  start() {
    byId("sort").onclick = () => {
      this.reset();
      draft.onChange();
    };
  },

  reset() {
    this.rows.clear();
    show("device-list", []);
  },

  instruction() {
    if (!this.rows.size) return heard.has_source ? "No device has been heard yet." : NO_SOURCE;
    return "Tick yours. To tell which is which, hold one beside a sensor and press “Nearest first”. A device that a Bluetooth scanner hears is located only once it is ticked.";
  },

  show() {
    const unheard = plan.devices.filter(({ id }) => !String(id).includes("*")).map(({ id }) => ({ target: String(id), level: null, silent_s: null }));
    const wanted = heard.devices.filter((device, i) => i < MOST_DEVICES_LISTED || entryOf(device.target));
    const devices = new Map([...wanted, ...unheard, ...wanted].map((device) => [deviceKey(device.target), device]));
    for (const [key, device] of devices) {
      if (!this.rows.has(key)) this.rows.set(key, deviceRow(device.target));
      const row = this.rows.get(key);
      if (device.silent_s !== null) row.heardAt = heard.at - 1000 * device.silent_s;
      row.device = device;
    }
    // The server forgets a device that has left, and its row goes on counting.
    for (const { refresh, device, heardAt } of this.rows.values()) {
      refresh({ ...device, silent_s: heardAt === undefined ? null : Math.round((Date.now() - heardAt) / 1000) });
    }
  },
};

function deviceRow(id) {
  const tick = html("input", { type: "checkbox" }), title = html("span"), state = html("small");
  const name = html("input", { placeholder: "its name", "aria-label": "Name", maxlength: 100 });
  const away = html("input", { inputmode: "decimal", placeholder: Number((heard.away_s / 60).toFixed(2)) });
  const fields = html("div", { class: "row" }, name, html("label", { class: "away" }, "away after ", away, " min"));
  const set = (values) => change(() => (entryOf(id) ? Object.assign(entryOf(id), values) : plan.devices.push({ id, ...values })));
  tick.onchange = () => (tick.checked ? set({ name: row.device.calls_itself || undefined }) : change(() => plan.devices.splice(plan.devices.indexOf(entryOf(id)), 1)));
  name.onchange = () => set({ name: name.value.trim() || undefined });
  away.onchange = () => {
    const seconds = Math.round(60 * typedNumber(away.value));
    if (away.value.trim() && !(seconds >= 1 && seconds <= 86400)) return remark("That time is a number of minutes, up to 1440.");
    set({ away: seconds || undefined });
  };
  byId("device-list").append(html("li", {}, html("label", { class: "device" }, tick, html("span", {}, title, state)), fields));

  function refresh(device) {
    const entry = entryOf(id), nearness = NEARNESS.find(([level]) => device.level >= level)[1];
    tick.checked = Boolean(entry || device.is_given);
    tick.disabled = Boolean(device.is_given);
    fields.hidden = !tick.checked;
    title.textContent = [...new Set([device.name ?? id, device.calls_itself])].filter(Boolean).join(" · ");
    state.textContent = [
      device.silent_s === null ? "not heard yet" : `${device.level === null ? "" : `${nearness}, `}heard ${ago(device.silent_s)}`,
      ...(device.is_given ? ["always followed"] : []),
    ].join("; ");
    if (document.activeElement !== name) name.value = entry?.name ?? "";
    if (document.activeElement !== away) away.value = entry?.away ? Number((entry.away / 60).toFixed(2)) : "";
  }
  const row = { refresh };
  return row;
}
