# A network that breaks the paper's assumptions. Keys that are left out keep the paper's values.
format_version: 1
users: 16
aps: 16
antennas: 4
power: 200mW
shadowing: 4        # dB
wrap_around: true
angular_spread: 15  # degrees
pilots: 8           # so each is shared by two users
pilot_power: 100mW
