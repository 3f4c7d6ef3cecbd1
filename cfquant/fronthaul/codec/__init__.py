"""Real packets for the fronthaul.

docs/packets.md defines a packet's steps, exponent, ramp and classes. A *price* is the utility that
a nat of packet costs, and a *move* adds, drops or swaps one of a stream's APs.

| module | holds |
|---|---|
| `api`, `links`, `packet_lists` | what users call, and what both ends of a link agree on |
| `model`, `writing`, `reading` | the formats of docs/packets.md |
| `costs`, `orders` | what both encoders share: the bits of a branch, and the order of their work |
| `band` | `compress_band`, which has the solver round its streams |
| `narrow` | `compress`, which has a search of its own |
"""
