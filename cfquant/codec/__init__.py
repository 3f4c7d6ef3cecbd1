"""Real packets for the fronthaul.

`model`, `writing` and `reading` are the formats of docs/packets.md. `search` and `audience` round
one stream; `encoder` (with `ledger` and `moves`) and `feedback` run them. `api` is what users call.
"""
