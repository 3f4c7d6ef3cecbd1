"""Real packets for the fronthaul.

docs/packets.md defines a packet's steps, exponent, ramp and classes. A *price* is the utility that
a nat of packet costs, and a *move* adds, drops or swaps one of a stream's APs.

| module | holds |
|---|---|
| `api`, `band`, `links`, `packet_lists` | what users call, and what both ends of a link agree on |
| `model`, `writing`, `reading` | the formats of docs/packets.md |
| `jobs`, `encoder` | the one encoder of both kinds of packet; read `encoder` first |
| `allocation`, `costs`, `search` | its steps, the bits of a branch, and its compiled sweeps |
| `short_packets` | packets of a byte or two, for the smallest blocks |
"""
