"""Shaped rounding, one stream in each lane. See `reference.passes`, and read `passes` first.

Each stream has its own order of the APs. Tables of a `Tile` are *sorted*: coefficient j belongs to
antenna j mod N of the AP at the *place* j // N, and the last coefficient is rounded first.

A = Uᴴ·pivots·U, with U of unit diagonal. Rounding gives p = turn·A⁻¹·b + U⁻¹·e for the errors e.
`over_rows` and `over_antennas` are two ways to hold U. The adjoints take e as constant.
"""
