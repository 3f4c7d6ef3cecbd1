"""The benchmark: frozen tracks, and the leaderboard's stored entries in `entries/`.

Read `tracks`, `entrants` and `judging` first. `figures` turns SE into an `entry`, and `standings`
sets entries side by side.
"""
