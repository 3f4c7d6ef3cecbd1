import dataclasses

import pytest

import cfquant
from cfquant.evaluate.leaderboard import tracks
from cfquant.evaluate.leaderboard.tracks import Case, Track

SMALL = cfquant.Scenario(users=3, aps=4, antennas=2)


def small(name, seed, scenario=None, **more):
    return Case(name, "", dataclasses.replace(SMALL, **scenario or {}), seed, 3, 4, (48,), **more)


@pytest.fixture
def tiny(monkeypatch):
    """Puts small cases in the place of the track `deployment`, with no stored entries."""

    def install(*cases):
        track = Track("deployment", 0, "", cases or (small("plain", 1),))
        prints = {
            f"deployment 0 {case.name}": [tracks.fingerprint(case.draw(n)) for n in range(3)]
            for case in track.cases
        }
        monkeypatch.setitem(tracks.TRACKS, "deployment", track)
        monkeypatch.setattr(tracks, "_fingerprints", lambda: prints)
        monkeypatch.setattr("cfquant.evaluate.leaderboard.entry.stored_entries", lambda track: [])
        return track

    return install
