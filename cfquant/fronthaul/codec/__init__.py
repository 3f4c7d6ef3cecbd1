"""Real packets for the fronthaul.

| module | holds |
|---|---|
| `api`, `links`, `batches` | what users call, and what both ends of a link agree on |
| `model`, `writing`, `reading` | the formats of docs/packets.md |
| `costs`, `orders` | what both encoders share: the bits of a branch, and the order of their work |
| `band` | `compress_band`, which has the core round its streams |
| `narrow` | `compress`, which has a search of its own |
"""
