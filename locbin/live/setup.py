"""What the page for setting up asks of the server."""

from locbin._common.errors import LocbinError
from locbin.formats.output.results import Record
from locbin.formats.plans.drafts import PlanFile, parse_draft
from locbin.live.host import Host


class Setup:
    """With no `file`, the page can change nothing."""

    def __init__(self, host: Host, file: PlanFile | None, has_source: bool) -> None:
        self._host = host
        self._kept_in = file
        self._has_source = has_source

    def heard(self) -> Record:
        run = self._host.run
        census = run.intake.census
        return {
            "sensors": list(map(run.intake.decoder.own_name, census.sensors())),
            "devices": census.candidates(),
            "has_source": self._has_source,
            "away_s": census.away_s,
            "is_locating": run.engine is not None,
            "alarms": run.diagnostics.record()["alarms"],
        }

    def draft(self) -> Record:
        return self._file().draft()

    def check(self, body: bytes) -> None:
        self._file().check(parse_draft(body))

    def add_picture(self, body: bytes) -> Record:
        return self._file().add_picture(body)

    def save(self, body: bytes) -> Record:
        version = self._file().save(parse_draft(body))
        self._host.restart()
        return {"version": version, "heard": self.heard()}

    def _file(self) -> PlanFile:
        if self._kept_in is None:
            raise LocbinError("There is no file to keep a site in. Start with: locbin live --plan site.toml")
        return self._kept_in
