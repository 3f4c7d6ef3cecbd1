"""The readers of users' channel files, and the formats of what the commands store."""
