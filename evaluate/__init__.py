"""Scripts that measure hwaware. From the root of a checkout: `python -m evaluate.ROOM.NAME`."""
