"""A real Home Assistant core with MQTT and one person, run by the Python of its own environment.

home_assistant.py FOLDER PORT prints all entities, as a line of JSON, whenever one changes.
"""

import asyncio
import inspect
import json
import sys

from homeassistant import bootstrap, config_entries, core, loader, setup
from homeassistant.components import person


async def main(folder, port):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    # Setting up http would point a socket at a public address.
    hass.config.components.update({"http", "file_upload", "websocket_api", "image_upload"})
    ann = {"id": "ann", "name": "Ann", "device_trackers": ["device_tracker.locbin_phone_ann"]}
    assert await setup.async_setup_component(hass, "zone", {})
    assert await setup.async_setup_component(hass, person.DOMAIN, {person.DOMAIN: [ann]})

    @core.callback
    def tell(_):
        states = {s.entity_id: {"state": s.state, **s.attributes} for s in hass.states.async_all()}
        print(json.dumps(states, default=str), flush=True)

    hass.bus.async_listen("state_changed", tell)
    broker = {"broker": "127.0.0.1", "port": int(port)}
    entry = {
        "version": 1,
        "minor_version": 1,
        "domain": "mqtt",
        "title": "",
        "data": broker,
        "source": "user",
    }
    # Later releases ask for more.
    later = {"discovery_keys": {}, "options": {}, "subentries_data": None, "unique_id": None}
    asked = inspect.signature(config_entries.ConfigEntry).parameters
    entry |= {name: value for name, value in later.items() if name in asked}
    await hass.config_entries.async_add(config_entries.ConfigEntry(**entry))
    await hass.async_start()
    await asyncio.Event().wait()


asyncio.run(main(*sys.argv[1:]))
