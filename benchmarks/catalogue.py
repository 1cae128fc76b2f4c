"""The suites, and for each of their parts the function that makes its table."""

from typing import NamedTuple


class Suite(NamedTuple):
    about: str
    parts: dict[str, str]


SUITES = {
    "speed": Suite(
        "times, which need an idle machine",
        {
            "against-bart": "speed.against_peers:against_bart",
            "other-peers": "speed.against_peers:other_peers",
            "against-release": "speed.against_peers:against_release",
            "live": "speed.live:paced",
            "floor": "speed.floor:floor",
            "growth": "speed.growth:growth",
            "many-slices": "speed.growth:many_slices",
            "report": "speed.growth:report",
        },
    ),
    "load": Suite(
        "memory, and the operations of a GPU",
        {
            "long-movie": "speed.memory:long_movie",
            "long-file": "speed.memory:long_file",
            "long-stack": "speed.memory:long_stack",
            "large-volumes": "speed.memory:large_volumes",
            "server-load": "speed.server_load:server_load",
            "operations": "speed.operations:operations",
        },
    ),
    "quality": Suite(
        "images and maps against their truths, and beside BART's",
        {
            "slices": "quality.slices:against_bart",
            "left-out-spokes": "quality.measured:spokes",
            "adapting": "quality.measured:adapting",
            "slice-checks": "quality.safety:checks",
            "ablation": "quality.ablation:ablation",
            "shortcuts": "quality.ablation:shortcuts",
            "uncertainty": "quality.uncertainty:uncertainty",
            "movies": "quality.movies:against_bart",
            "movie-checks": "quality.along_time:checks",
            "gating": "quality.gating:cines",
            "multiband": "quality.multiband:multiband",
            "volumes": "quality.volumes:against_bart",
            "volume-checks": "quality.volumes:checks",
            "motion": "quality.motion:moving_heads",
            "breathing-bolus": "quality.motion:bolus",
            "maps": "quality.maps:accuracy",
            "t1-against-bart": "quality.maps:t1_against_bart",
            "map-deviations": "quality.maps:deviations",
            "angles": "quality.angles:angles",
        },
    ),
    "paper": Suite(
        "the paper's methods and findings",
        {
            "paper-methods": "paper:methods",
            "paper-regimes": "paper:regimes",
            "paper-conditions": "paper:conditions",
        },
    ),
}
