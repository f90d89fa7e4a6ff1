"""What the name of a file, a layer or a band suggests that it holds."""

import re
from typing import Literal

from ctds_dask.storage.paths import name_of

Hint = Literal[
    "locations", "cleaned", "side_table", "fieldwork", "area", "resource",
    "elevation", "classes", "amounts", "bearing",
]  # fmt: skip

# Whole words, with or without a plural's s. An underscore stands for a space, or for none.
_WORDS: dict[Hint, str] = {
    "locations": "location loc fix fixes position relocation",
    "cleaned": "clean cleaned filtered final screened",
    # Wildlife Computers' exports come first, then those of the makers of collars.
    "side_table": (
        "argos raw_argos fast_gps fastloc status summary histo series sst pdt behaviou?r haul_out "
        "min_max_depth mix_layer light_loc corrupt rtc label percent_dry archive "
        "raw mor mort mortality act activity prx proximity sensor diagnostic diag engineering battery alert log"
    ),
    "fieldwork": (
        "station weather meteo gauge logger receiver antenna tower camera cam trap trapping captur(e|ed) release "
        "deploy deployment tagging plot quadrat transect grid survey sample sampling monitoring random available"
    ),
    "area": (
        "study_area study_site area outline boundary boundaries border extent aoi roi bbox mask buffer "
        "home_range range hr mcp a?kde ud isopleth hull territory territories"
    ),
    "resource": (
        "water water_hole water_point waterway water_body water_bodies river stream creek lake pond spring well "
        "wetland trough coast coastline shore shoreline road highway trail railway fence settlement village town "
        "building feeder lick kill carcass carcasses den nest burrow roost colony colonies forest"
    ),
    "elevation": r"elev\w* altitude srtm\w* dem dtm",
    "classes": "land_cover land_use lulc lc nlcd corine clc cdl world_cover class classes type habitat",
    "amounts": (
        "slope dist distance depth temp temperature density percent pct ndvi evi height canopy tree_cover age count"
    ),
    "bearing": "aspect",
}


def words_of(name: str) -> list[str]:
    """The runs of letters and of digits in a name, in lower case. `StudyArea2` has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def suggests(name: str, hint: Hint) -> bool:
    choices = "|".join(_WORDS[hint].split()).replace("_", " ?")
    return re.search(rf"\b({choices})s?\b", " ".join(words_of(name))) is not None


def names_places(name: str) -> bool:
    return suggests(name, "resource") or suggests(name, "fieldwork") or suggests(name, "area")


def mentions(name: str, label: str) -> bool:
    """Whether a name holds the id of an animal or a tag, as `GPS_Collar0815` holds `0815`."""
    return len(label) > 1 and f" {' '.join(words_of(label))} " in f" {' '.join(words_of(name))} "


def name_for(path: str) -> str:
    """A file's name as that of a catalog entry."""
    name = re.sub(r"(\.(gz|bz2|xz))?$", "", name_of(path))
    return re.sub(r"\W+", "_", re.sub(r"\.\w*$", "", name)).strip("_")
