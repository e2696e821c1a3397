"""The headings that locbin knows, by role. Each is in lower case, without accents or spaces."""

from typing import NamedTuple


class RoleHeadings(NamedTuple):
    """Words with spaces between them.

    One of `names` claims the role, and an earlier one wins over a later. Words `beside` it change nothing, as
    in "tx_x_coord". A `last_resort` counts only where a table needs the role and has no name for it. A word
    among the `hints` is enough where the column's values bear it out.
    """

    names: str = ""
    beside: str = ""
    last_resort: str = ""
    hints: str = ""


OF_A_PLACE = "pos position loc location coord coords coordinate koordinate utm"
_WHOSE = "tx true truth gt ref real local gps point rp target current"
_OF_A_LENGTH = f"{OF_A_PLACE} {_WHOSE} sensor m cm mm dm km ft ftus in px deg"
_OF_A_NAME = "id no nr num number name label index idx mac address"
_OF_A_TIME = "s ms us ns min h days unix utc local epoch elapsed"

HEADINGS_BY_ROLE = {
    "x": RoleHeadings("x easting east rechtswert", _OF_A_LENGTH),
    "y": RoleHeadings("y northing north hochwert", _OF_A_LENGTH),
    "lon": RoleHeadings("longitude lon lng long longitud longitudine langengrad", _OF_A_LENGTH),
    "lat": RoleHeadings("latitude lat latitud latitudine breitengrad", _OF_A_LENGTH),
    "z": RoleHeadings("z height altitude alt elevation hohe", _OF_A_LENGTH),
    "floor": RoleHeadings(
        "floor storey story floorlevel etage stockwerk geschoss planta piso andar piano verdieping kerros "
        "pietro niveau nivel 楼层",
        f"{_OF_A_NAME} {_WHOSE}",
        hints="level lvl flr fl deck",
    ),
    "building": RoleHeadings("building bldg gebaude batiment edificio gebouw", f"{_OF_A_NAME} {_WHOSE}"),
    "cell": RoleHeadings(
        "cell location room zone raum zimmer piece salle sala habitacion stanza kamer",
        f"{_OF_A_NAME} {_WHOSE}",
        last_resort="sector area region place spot position loc label class category bereich ort",
    ),
    "time": RoleHeadings(
        "time timestamp datetime epoch ts elapsed zeit uhrzeit zeitstempel heure temps hora tiempo tempo "
        "tijd 时间",
        _OF_A_TIME,
        hints="t uptime",
    ),
    "date": RoleHeadings("date datum fecha 日期", _OF_A_TIME),
    "frame": RoleHeadings("frame scan", _OF_A_NAME),
    "target": RoleHeadings("target device beacon tag", _OF_A_NAME),
    "sensor": RoleHeadings(
        "sensor receiver node gateway bssid ap anchor accesspoint scanner empfanger capteur",
        _OF_A_NAME,
        last_resort="name id label beacon device",
        hints="mac address addr ssid uuid minor name id beacon sender src source transmitter pci cell",
    ),
    "rssi": RoleHeadings(
        "rssi rss dbm signalstrength signallevel pegel signalstarke level signal",
        "db dbm value mean avg",
        hints="power pwr strength rx rxpower rxpwr rxlev rsrp sig dbm db lvl leistung feldstarke",
        last_resort="value state reading",
    ),
    "geometry": RoleHeadings(
        beside=_WHOSE, last_resort="geometry geom thegeom wkt wktgeom shape point coord coords coordinates xy"
    ),
    "alias": RoleHeadings(last_resort="alias mac macaddress address"),
    "from": RoleHeadings(last_resort="from start begin"),
    "to": RoleHeadings(last_resort="to end until stop"),
}

# These are patterns over a heading's words. The first hold decibels too, so values cannot tell them apart.
LIKE_A_LEVEL = (
    r"(tx ?power|snr|noise|rssi 1 m|(measured|ref|reference) ?power)( .*)?"
    r"|(min|max) (power|signal|level)|(mag|magnetic|acc|accel|gyro) ?[xyz]|yaw|roll|azimuth"
)
# Headings of a part of a time, each with what shows that a time has that part already.
PARTS_OF_A_TIME = {
    r"years?|months?|days?( (num|no|number|of year))?|doy|julian day": r"\d[./-]\w+[./-]\d|\d{4}",
    r"hours?|hr|minutes?|min": r":\d\d|^\d{10}",
    r"seconds?|sec": r":\d\d:\d|^\d{10}",
    r"(tv |time )?((milli|micro|nano)(s|seconds?)?|[mun](s|secs?))": r":\d\d[.,]\d|^\d{10}\S",
}
NOT_A_SENSOR = (
    r"(notes?|comments?|remarks?|battery|batt|voltage|temperature|temp|humidity|heading)( .*)?"
    r"|(.* )?(id|index)|unnamed \d+|(space|user|phone)id|relativeposition"
    r"|orientation|direction|channel|point|row|samples?|"
)
