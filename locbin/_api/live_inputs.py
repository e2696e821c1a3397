"""Where `locbin.serve` was asked to take its levels from."""

import re
from dataclasses import dataclass
from pathlib import Path

from locbin._api.live_site import SiteFiles
from locbin._api.serve_options import ServeOptions
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.files import FilePath
from locbin.formats.output.live_files import SurveyLog
from locbin.formats.plans.companion import Companion
from locbin.formats.plans.scenario import built_in_scenario, read_scenario
from locbin.formats.tables.reader import Source
from locbin.formats.wire.messages import RECEIVERS_TOPICS, LevelsTopic
from locbin.formats.wire.topics import Topics, check_topic
from locbin.live.service import Service
from locbin.live.sources.bermuda import Bermuda
from locbin.live.sources.broker import Broker
from locbin.live.sources.replay import Demo, Replay
from locbin.network.home_assistant import asker_of
from locbin.network.mqtt import Account, Connection
from locbin.simulation.demo_home import PROXY_NAMES, DemoHome

# In place of Home Assistant's address.
DEMO_HOME = "demo"
USUAL_PREFIX = "locbin"
DEMO_PREFIX = "locbin-demo"
SCANNERS = ".locbin-scanners.json"

LevelSource = Replay | Demo | Bermuda | Broker


@dataclass(frozen=True)
class Inputs(ServeOptions):
    replay: Source | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_topic(option("topic"), self.topic)
        if not 0.01 <= self.speed <= 1e6:
            raise LocbinError(f"{option('speed')} must be 0.01 or more, not {self.speed:g}.")
        of_a_broker = {
            option("mqtt_ca"): self.mqtt_ca,
            option("wait_for_broker", True): self.wait_for_broker,
            option("levels_topics"): self.levels_topics,
            option("gateway_topics"): self.gateway_topics,
        }
        for name, value in of_a_broker.items():
            if value and self.mqtt is None:
                raise LocbinError(f"{name} needs a broker, given by {option('mqtt')}.")
        for each in self.gateway_topics:
            if not (each and each.isprintable() and re.fullmatch(r"(([^+#/]*|\+)/)*([^+#/]*|\+|#)", each)):
                raise LocbinError(
                    f'{option("gateway_topics")} must be a topic filter such as "gw/+/status", not "{each}".'
                )

    @property
    def is_demo(self) -> bool:
        return self.demo or self.home_assistant == DEMO_HOME

    @property
    def prefix(self) -> str:
        """The start of locbin's topics. A demo never takes the usual one, which a real site may have."""
        return DEMO_PREFIX if self.is_demo and self.topic == USUAL_PREFIX else self.topic

    def check_survey(self, path: FilePath) -> None:
        """Refuse to add a demo's simulated windows to a survey that other sensors have recorded."""
        if not self.is_demo:
            return
        simulated = read_scenario(built_in_scenario()).sensors.names if self.demo else PROXY_NAMES.values()
        windows = SurveyLog(Path(path), None, rx_adj_added=True).read()
        if any(levels.keys() - simulated for _, _, levels in windows):
            raise LocbinError(f"{path}: this survey is not the demo's, so nothing is added. Name a new file.")

    @property
    def can_name_rooms(self) -> bool:
        """Whether sensors will turn up whose areas can be the rooms, if there is no plan and no model."""
        return bool(self.mqtt or self.home_assistant) and self.replay is None

    @property
    def advice(self) -> str:
        if self.home_assistant == DEMO_HOME:
            return "This home is simulated. Its Bathroom has no sensor: type that name to teach it."
        if self.home_assistant and not self.mqtt:
            return f"For entities in Home Assistant, add its MQTT broker: {option('mqtt', 'HOST')}."
        return ""

    def sources(
        self, service: Service, companion: Companion, files: SiteFiles, home_folder: Path
    ) -> list[LevelSource]:
        """With a broker, a service that takes no survey also gets its publisher."""
        sources: list[LevelSource] = []
        if self.replay is not None:
            sources.append(Replay(self.replay, self.speed, files.read))
        if self.demo:
            sources.append(Demo(read_scenario(built_in_scenario()), self.speed))
        if self.home_assistant is not None:
            home = DemoHome(service.collector.cell_of if service.collector else lambda tag: "")
            ask = home if self.home_assistant == DEMO_HOME else asker_of(self.home_assistant)
            sources.append(Bermuda(ask, files.folder / SCANNERS))
        if self.mqtt is not None:
            sources.append(self._broker(self.mqtt, service, companion, home_folder))
        return sources

    def _broker(self, address: str, service: Service, companion: Companion, folder: Path) -> Broker:
        connection = Connection(Account(address, self.mqtt_ca, companion.username, companion.password))
        topics = Topics(self.prefix, companion.discovery)
        # A demo is open to every user of the machine, so it does not listen to real receivers.
        receivers = () if self.is_demo else RECEIVERS_TOPICS
        if service.intake.recorder is None:
            service.publish_by(connection.publish, topics, folder, gives_way=self.replay is not None)
        return Broker(
            connection,
            self.wait_for_broker,
            topics,
            receivers,
            [*map(LevelsTopic, self.levels_topics)],
            tuple(self.gateway_topics),
        )
