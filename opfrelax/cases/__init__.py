"""The bundled networks."""

DESCRIPTIONS: dict[str, str] = {}
