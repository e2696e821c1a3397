"""An MQTT broker, which brings levels and is told of what was found."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.reasoncodes import ReasonCode

from locbin._common.errors import LocbinError, some_of
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.wire.gateways import parse_gateway
from locbin.formats.wire.messages import LevelsTopic, parse_topic
from locbin.formats.wire.topics import HOME_ASSISTANT_STATUS, Topics
from locbin.live.service import Service
from locbin.network.mqtt import Connection, UnreachedError, UntrustedError

CHECK_S = 8.0
CHECKS_FOR_A_SCAN = 8
NOTHING_READ = (
    "No reading has come from {}. Either no receiver has sent one yet, or the broker's rules (its ACL) do "
    "not let this user read {}."
)
NOTHING_PUBLISHED = (
    "What locbin publishes does not come back from {}. Its rules (its ACL) must let this user publish and "
    "read {}, and the topics beside those."
)


class Broker:
    """Each connection first hands the publisher what the broker has retained, and then lets it speak.

    `receivers` and `gateways` are filters of the topics on which those publish. Unless it `waits`, a
    broker that is down at the start is an error.
    """

    def __init__(
        self,
        connection: Connection,
        waits: bool,
        topics: Topics,
        receivers: Sequence[str],
        more: Sequence[LevelsTopic],
        gateways: Sequence[str],
    ) -> None:
        self._connection = connection
        self._name = connection.name
        self._waits = waits
        self._topics = topics
        self._more = more
        self._gateways = gateways
        self._usual = [*receivers, f"{topics.prefix}/levels/#"]
        self._filters = [*self._usual, *(each.filter for each in more), *gateways]
        # The filters of the latest request to subscribe, and those of them that were refused.
        self._asked: list[str] = []
        self._refused: list[str] = []
        self._checks = 0
        # Whether it has published since it connected, and the topics on which it has yet to hear itself.
        self._has_spoken = False
        self._unechoed: set[str] = set()

    def start(self, service: Service, resources: ExitStack) -> None:
        self._service = service
        self._check_s = service.clock() + CHECK_S
        service.on_tick.append(self._check)
        connection = self._connection
        connection.on_connect = self._on_connect
        connection.on_trouble = lambda trouble: service.mailbox.post(partial(self._fall_silent, trouble))
        connection.client.on_subscribe = self._on_subscribe
        connection.client.on_unsubscribe = self._on_unsubscribe
        connection.client.on_message = self._on_message
        connection.will = self._topics.status if service.publisher else ""
        resources.callback(self._close)
        try:
            connection.open()
        except LocbinError as error:
            if isinstance(error, UntrustedError) or not self._waits:
                way_out = f" To wait for it, pass {option('wait_for_broker', True)}."
                raise LocbinError(f"{error}{way_out * isinstance(error, UnreachedError)}") from None
            connection.on_trouble(f"Trying again, since {error}")

    def _close(self) -> None:
        if self._service.publisher and self._service.publisher.is_speaking:
            self._connection.publish(self._topics.status, "offline", retain=True)
        self._connection.close()

    def _on_connect(self) -> None:
        topics = self._topics
        self._refused = []
        self._subscribe(
            [*self._filters, HOME_ASSISTANT_STATUS, topics.status, topics.count_config, *topics.retained]
        )

    def _subscribe(self, filters: list[str]) -> None:
        self._asked = filters
        self._connection.client.subscribe([(each, 0) for each in filters])

    def _on_subscribe(self, client: Client, _: Any, __: int, reasons: list[ReasonCode], ___: Any) -> None:
        filters = self._asked
        is_retry = filters == self._refused
        self._refused = [each for each, reason in zip(filters, reasons, strict=False) if reason.is_failure]
        if self._refused != filters:
            # The answer to this queues behind the retained messages, and so marks their end.
            client.unsubscribe(self._topics.retained)
        elif not is_retry:
            self._connection.refuse("lets this user subscribe to nothing.")

    def _on_unsubscribe(self, *_: Any) -> None:
        self._service.mailbox.post(self._resume)
        self._connection.confirm()

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeError):
            take = partial(
                self._take, message.topic, bytes(message.payload), message.retain, self._service.clock()
            )
            self._service.mailbox.offer(take)

    # The rest runs in the loop.

    def _resume(self) -> None:
        diagnostics = self._service.diagnostics
        refusal = f"Asking again, since {self._name} does not let this user read {some_of(self._refused)}."
        diagnostics.alarm("broker", refusal if self._refused else None)
        if not self._refused:
            log.info("Listening to %s.", self._name)
        if not self._connection.retains:
            diagnostics.note("retain", f"Since {self._name} retains nothing, a restart forgets who is where.")
        self._unechoed = {self._topics.status, self._topics.count_config}
        self._check_s = self._service.clock() + CHECK_S
        publisher = self._service.publisher
        if publisher:
            publisher.resume()
        self._has_spoken = bool(publisher and publisher.is_speaking)

    def _fall_silent(self, alarm: str) -> None:
        self._service.diagnostics.alarm("broker", alarm)
        self._service.diagnostics.withdraw("reading", "publishing")
        if self._service.publisher:
            self._service.publisher.fall_silent()

    def _check(self) -> None:
        """A broker's rules may forbid in silence. So locbin listens for itself, and for any reading."""
        service = self._service
        counts = service.diagnostics.counts
        if counts["readings"]:
            service.diagnostics.withdraw("reading")
        if not self._connection.client.is_connected() or service.clock() < self._check_s:
            return
        self._check_s = service.clock() + CHECK_S
        if self._refused:  # The rules may have been mended.
            self._subscribe(self._refused)
            return
        self._checks += 1
        # A receiver's status is retained, and comes at once. Its first reading may take a minute.
        if not counts["readings"] and (not counts["messages"] or self._checks > CHECKS_FOR_A_SCAN):
            service.diagnostics.alarm("reading", NOTHING_READ.format(self._name, ", ".join(self._filters)))
        if service.publisher and service.publisher.is_speaking and self._unechoed:
            if self._has_spoken:
                alarm = NOTHING_PUBLISHED.format(self._name, " and ".join(sorted(self._unechoed)))
                service.diagnostics.alarm("publishing", alarm)
            self._has_spoken = True
            service.publisher.announce()

    def _take(self, topic: str, payload: bytes, retained: bool, came_s: float) -> None:
        topics = self._topics
        service = self._service
        if topic in self._unechoed and not retained:
            self._unechoed.remove(topic)
            if not self._unechoed:
                service.diagnostics.withdraw("publishing")
        if topic in (HOME_ASSISTANT_STATUS, topics.status) or topics.is_own(topic):
            if service.publisher:
                service.publisher.hear(topic, payload.decode(errors="replace"), retained)
            return
        parse = partial(parse_topic, topic, payload, retained, topics.prefix, service.intake.decoder)
        if pattern := next((each for each in self._more if each.matches(topic)), None):
            parse = partial(pattern.parse, topic, payload, retained)
        elif _is_among(topic, self._gateways) and not _is_among(topic, self._usual):
            parse = partial(parse_gateway, payload, service.intake.decoder, topic, retained)
        service.take_from_broker(topic, parse, came_s)


def _is_among(topic: str, filters: Sequence[str]) -> bool:
    return any(topic_matches_sub(each, topic) for each in filters)
