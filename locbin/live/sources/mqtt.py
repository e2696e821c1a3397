"""An MQTT broker, which brings levels and is told of what was found."""

from dataclasses import replace
from pathlib import Path

from locbin.formats.wire.messages import RECEIVERS_TOPICS
from locbin.formats.wire.topics import Topics
from locbin.live.broker import Account, Broker
from locbin.live.publisher import Publisher
from locbin.live.run import Run


class Mqtt:
    """A demo is open to every user of the machine, so it does not listen to real receivers."""

    def __init__(
        self, account: Account, prefix: str, discovery: str, folder: Path, is_demo: bool, is_replay: bool
    ) -> None:
        self._is_replay = is_replay
        self._folder = folder
        self._receivers = () if is_demo else RECEIVERS_TOPICS
        self._account = account
        self._prefix = prefix
        self._discovery = discovery

    def attach(self, run: Run) -> None:
        engine = run.engine
        names = engine.site_state.rooms.names if engine else ()
        topics = Topics(self._prefix, names, self._discovery, run.intake.decoder.names)
        broker = Broker(self._account, topics, run.intake, run.subscriptions, self._receivers)
        run.jobs.append(broker.keep_asking)
        if engine:
            rooms = engine.site_state.rooms
            broker.publisher = Publisher(
                broker.publish,
                topics,
                rooms,
                run.intake,
                engine.timers,
                folder=self._folder,
                gives_way=self._is_replay,
            )
            engine.on_fix = broker.publisher.tell
            run.jobs.append(broker.publisher.run)
        run.resources.enter_context(broker.connected())
        # Only at the start is a broker that is down a mistake of the user's.
        self._account = replace(self._account, waits=True)
