"""The options of `locbin.serve` and of `locbin live`, other than those of its site and of locating."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from locbin._common.options import stated
from locbin.formats.files import FilePath


@dataclass(frozen=True)
class ServeOptions:
    mqtt: str | None = stated(
        None,
        'a broker to take readings from: "HOST", "mqtt://HOST:PORT", or "mqtts://HOST:PORT" for TLS. '
        "Readings are always taken by HTTP too.",
        "ADDRESS",
    )
    home_assistant: str | None = stated(
        None,
        "the address of a Home Assistant whose Bermuda integration is asked for levels, with a token from "
        'the environment variable LOCBIN_HOME_ASSISTANT_TOKEN. Give "demo" for a simulated home.',
        "URL",
    )
    levels_topics: Sequence[str] = stated(
        (), 'topics of your own that hold levels, such as "ble/{sensor}/{target}/rssi".', "PATTERN"
    )
    gateway_topics: Sequence[str] = stated(
        (), "topics with messages from gateways by Minew, Ruuvi or Ingics, or with raddecs.", "FILTER"
    )
    config: FilePath | None = stated(
        None,
        "the config.yaml of ESPresense's companion, for its plan, nodes, broker, devices and timeouts.",
        "FILE",
    )
    learn: bool | None = stated(
        None, "improve the model from what is heard, and save it. It is on by default with a config.yaml."
    )
    demo: bool = stated(
        False, "simulate an office with people walking in it. It needs no model and no hardware."
    )
    speed: float = stated(1.0, "how many times faster than recorded a replay is played.", "FACTOR")
    log: FilePath | None = stated(
        None, "a CSV file to which the levels behind each answer are added.", "FILE"
    )
    history: FilePath | None = stated(
        None, "keep where each target has been, in this SQLite file or at this postgresql:// URL.", "FILE|URL"
    )
    history_days: float | None = stated(
        None, "how many days of history are kept. The default is the number last given for it, or 90.", "DAYS"
    )
    webhook: str | None = stated(
        None, "an address to which each entering and leaving of a room is posted, as JSON.", "URL"
    )
    devices: Iterable[str] = stated(
        (),
        "locate only the devices with these names, where * stands for anything. Each appears in Home "
        "Assistant. A device that ESPresense or a gateway hears is located only once it is chosen, here or "
        "in the page.",
        "TAG,…",
    )
    hold: float | None = stated(
        None,
        "the seconds for which a sensor's last level is used. The default is 15, or longer for a sensor "
        "that reports seldom.",
        "SECONDS",
    )
    away: float | None = stated(
        None,
        "the seconds of silence after which a device has left. The default is 120, or the "
        "time for which a level holds, if you set that.",
        "SECONDS",
    )
    wait_for_broker: bool = stated(False, "start even if the broker is down, and keep trying.")
    host: str = stated(
        "127.0.0.1",
        "the address on which the page is served. With 0.0.0.0, other machines can reach it, and posting "
        "readings needs a token too.",
        "ADDRESS",
    )
    port: int = stated(8642, "the page's port, or 0 for any that is free.", "N")
    cert: FilePath | None = stated(None, "a PEM certificate, with which to serve HTTPS.", "FILE")
    key: FilePath | None = stated(None, "the file of that certificate's private key.", "FILE")
    allow_origins: Sequence[str] = stated(
        (),
        'web sites, such as "https://example.org", whose pages may call the server with a token.',
        "ORIGIN",
    )
    mqtt_ca: FilePath | None = stated(
        None, "the certificate of the authority that signed the broker's, if that is your own.", "FILE"
    )
    topic: str = stated(
        "locbin",
        'the start of the MQTT topics that locbin reads and publishes. A demo has "locbin-demo" in place of '
        "the default.",
        "PREFIX",
    )

    def __post_init__(self) -> None:
        for name in ("levels_topics", "gateway_topics", "devices", "allow_origins"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
