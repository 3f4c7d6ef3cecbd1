"""Real packets for the fronthaul.

| module | holds |
|---|---|
| `api`, `problem`, `links` | what users call, and the checks of its arguments |
| `model`, `writing`, `reading` | the formats of docs/packets.md |
| `search` | the rounding of one stream, on any grid |
| `downlink`, `weighting`, `rounding` | one subcarrier: what users receive, and WMMSE's weights |
| `contents`, `costs`, `sharing` | the packets' contents and lengths, and how the bytes are shared |
| `encoder`, `settling`, `moves` | `compress` |
| `short_packets` | packets of a byte or two, for the smallest blocks |
| `band` | all that for the bundles of a band |
"""
