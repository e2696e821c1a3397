"""Prepare public recordings as surveys, readings and truths, for the benchmarks or to try locbin on.

python datasets/prepare.py FOLDER [SITE ...] [--from DIR]
"""

import argparse
import subprocess
import sys
import tarfile
from collections.abc import Callable
from functools import cache, partial
from lzma import LZMAError
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from published_office import office
from published_sites import flat, sphere, wifi

from locbin.formats.outputs import Output


class Site(NamedTuple):
    """`tables` takes a copy of the repository, and gives each file's table or text by its name."""

    repository: str
    tables: Callable[[Path], dict[str, pd.DataFrame | str]]
    credit: str
    licence: str


OFFICE = "philotuxo/Position-Annotated-BLE-RSSI-Dataset"
FLAT = "marckolak/ble-rss-fingerprints-calib2021"
SPHERE = "sleepermonkey/Aging"
SURIMI = "darwinquezada/SURIMI"
COMMITS = {
    OFFICE: "77474b69dc7d73fc5b07b74d7b4b65f3235a663e",
    FLAT: "0a69aaa7006909d3f8f9f3a14fcba9405d404fa5",
    SPHERE: "beeab546d58f830703315e4164b5bf52c2441072",
    SURIMI: "d8fa76a3502b1697a5b03aa4639bf1991b0f6c3c",
}
SITES = {
    "office": Site(OFFICE, office, "Daniş, Naskali, Cemgil and Ersoy, 2022", "CC0"),
    "flat": Site(FLAT, flat, "Kolakowski, 2021", "CC BY 4.0"),
    "sphere": Site(SPHERE, sphere, "Twomey, Diethe, Kull et al., the SPHERE challenge, 2016", "none stated"),
    "dsi1": Site(SURIMI, partial(wifi, "DSI1"), "Moreira, Silva and Torres-Sospedra, 2020", "CC BY 4.0"),
    "tut3": Site(SURIMI, partial(wifi, "TUT3"), "Lohan, Torres-Sospedra et al., 2017", "CC BY 4.0"),
    "tut5": Site(SURIMI, partial(wifi, "TUT5"), "Richter, Lohan and Talvitie, 2018", "CC BY 4.0"),
    "uji1": Site(SURIMI, partial(wifi, "UJI1"), "Torres-Sospedra et al., 2014", "CC BY 4.0"),
}


def clone(address: str, commit: str, copy: Path) -> None:
    """That commit alone. A clone that was cut short goes on from where it was."""
    copy.mkdir(parents=True, exist_ok=True)
    for words in (["init"], ["fetch", "--depth=1", address, commit], ["checkout", commit]):
        subprocess.run(["git", "-C", copy, words[0], "--quiet", *words[1:]], check=True)


@cache
def copy_of(repository: str, clones: Path, copies: Path | None) -> Path:
    """The repository's folder. What has to be cloned or unpacked goes into `clones`."""
    name = repository.partition("/")[2]
    if copies is None:
        clone(f"https://github.com/{repository}.git", COMMITS[repository], clones / name)
        return clones / name
    if (copies / name).is_dir():
        return copies / name
    archive = copies / f"{name}.tar.xz"
    if not archive.is_file():
        raise FileNotFoundError(f"there is no folder {copies / name}, and no {archive.name} beside it")
    with tarfile.open(archive) as packed:
        packed.extractall(clones, filter="data")
    return clones / name


def prepare(name: str, folder: Path, copies: Path | None) -> None:
    site = SITES[name]
    print(f"{name}: recorded by {site.credit}. From github.com/{site.repository}. Licence: {site.licence}.")
    tables = site.tables(copy_of(site.repository, folder / "clones", copies))
    (folder / name).mkdir(parents=True, exist_ok=True)
    for file, table in tables.items():
        text = table if isinstance(table, str) else table.round(2).to_csv(index=False)
        Output(folder / name / file, "public data").write(text.encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="It gets a folder for each site.")
    parser.add_argument("sites", nargs="*", help=f"By default all: {', '.join(SITES)}.")
    parser.add_argument(
        "--from",
        dest="copies",
        type=Path,
        help="A folder with a copy of each repository: NAME/ or NAME.tar.xz.",
    )
    asked = parser.parse_intermixed_args()
    if unknown := set(asked.sites) - set(SITES):
        parser.error(f"there is no site {', '.join(sorted(unknown))}. There are {', '.join(SITES)}.")
    for name in asked.sites or SITES:
        try:
            prepare(name, asked.folder, asked.copies)
        except (OSError, EOFError, LZMAError, tarfile.TarError, subprocess.CalledProcessError) as error:
            sys.exit(f"{name} could not be prepared: {error}")


if __name__ == "__main__":
    main()
