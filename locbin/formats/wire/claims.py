"""Which of a broker's retained topics are this site's, where several sites share the broker and the prefix.

Each site keeps a *claim* on the broker: a retained list of the topics that it has published. A site outlasts
edits of its plan, so it knows its earlier claim by their folder and by the sensors that they share.
"""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

from locbin.formats.wire.topics import Topics, is_slug

_OF_A_SENSOR = re.compile(r".*/sensor_[^/]+/config")
_OF_A_ROOM = re.compile(r".*/rooms/[^/]+")
# A phone's secret key, as it stands in a topic of a release that did not hash it.
_WITH_A_KEY = re.compile(r"irk_[0-9a-f]{32}")


@dataclass(frozen=True)
class Claim:
    """`folder` is a hash of where the site's files are. It is None for topics that no site has claimed.

    `slugs` gives the name and floor behind each slug, by its kind.
    """

    folder: str | None
    topics: frozenset[str]
    slugs: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)

    @property
    def sensors(self) -> set[str]:
        return set(filter(_OF_A_SENSOR.fullmatch, self.topics))

    @property
    def rooms(self) -> set[str]:
        return set(filter(_OF_A_ROOM.fullmatch, self.topics))

    @property
    def site_id(self) -> str:
        return short_hash(json.dumps([self.folder, *sorted(self.sensors | self.rooms)]))

    @property
    def payload(self) -> str:
        return json.dumps({"folder": self.folder, "topics": sorted(self.topics), "slugs": self.slugs})

    def continues(self, earlier: "Claim") -> bool:
        """Return whether that claim is of this site, as it was before a restart or an edit."""
        if earlier.folder not in (None, self.folder):
            return bool(self.sensors) and (self.sensors, self.rooms) == (earlier.sensors, earlier.rooms)
        # Most homes have a kitchen and a bedroom, so rooms decide only where there are no sensors to go by.
        if earlier.sensors:
            return _mostly_shared(self.sensors, earlier.sensors)
        return _mostly_shared(self.rooms, earlier.rooms) or earlier.site_id == self.site_id


class Owners(NamedTuple):
    """The topics that this site alone has published, and those that only other sites have."""

    own: set[str]
    foreign: set[str]


def owners_of(retained: Mapping[str, str], claim: Claim, topics: Topics) -> Owners:
    """Sort the retained topics. Those that nothing ties to any site are in neither set."""
    claims = _claims_in(retained, topics)
    unclaimed = Claim(None, frozenset(retained).difference(*(each.topics for each in claims)))
    if unclaimed.sensors or unclaimed.rooms:
        claims.append(unclaimed)
    own = {topic for each in claims if claim.continues(each) for topic in each.topics}
    foreign = {topic for each in claims if not claim.continues(each) for topic in each.topics}
    own.update(filter(_WITH_A_KEY.search, retained.keys() - foreign))
    return Owners((own - foreign) & retained.keys(), foreign - own)


def recall_slugs(retained: Mapping[str, str], claim: Claim, topics: Topics) -> None:
    """Give each name the slug that it had in this site's earlier claim."""
    for earlier in filter(claim.continues, _claims_in(retained, topics)):
        for kind, slugs in topics.slugs.items():
            with suppress(ValueError, TypeError, KeyError, AttributeError):
                owners = {own: (str(name), str(floor)) for own, (name, floor) in earlier.slugs[kind].items()}
                slugs.owners.clear()
                slugs.owners.update({own: owner for own, owner in owners.items() if is_slug(own)})


def short_hash(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()[:12]


def _claims_in(retained: Mapping[str, str], topics: Topics) -> list[Claim]:
    """Each claim includes its own topic."""
    claims = []
    for topic, payload in retained.items():
        if topic.startswith(topics.claim_of("")):
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                record = json.loads(payload)
                claimed = frozenset([topic, *map(str, record["topics"])])
                claims.append(Claim(str(record["folder"]), claimed, record.get("slugs", {})))
    return claims


def _mostly_shared(some: set[str], others: set[str]) -> bool:
    return 2 * len(some & others) > min(len(some), len(others))
