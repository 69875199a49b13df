"""Everything that lets a result that an earlier release saved open in this one."""


def survey_arguments(saved: dict[str, object]) -> dict[str, object]:
    """Return a saved survey's arguments as this release takes them."""
    if isinstance(saved.get("clusters"), list) and saved.get("reference") is None:
        # Only the first release saved a list there, which it took as one label.
        return saved | {"clusters": None, "stages": [saved["clusters"]]}
    return saved
