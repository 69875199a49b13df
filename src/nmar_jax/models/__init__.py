"""One file per method: its dataclass, then its equations."""
