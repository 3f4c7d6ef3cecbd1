"""Users' channel files, and the files that the commands write. Nothing here unpickles."""
